"""What each route and background job costs in a large database, against a small one."""

import contextlib
import statistics
import sys
import time
from collections import defaultdict
from functools import partial

from tests.support.large_tables import fill
from tests.support.postgres import Cluster
from tests.support.tour import Tour

SMALL, LARGE = "10,000 streams", "1,000,000 streams"
#: What `fill` is asked for. It makes 2.5 times as many streams.
COUNTS = {SMALL: 4000, LARGE: 400_000}
EVENTS, TOURS, SHOWN = 20, 21, 3


def scale(bench):
    times = defaultdict(lambda: defaultdict(list))

    @contextlib.contextmanager
    def measure(size, name):
        began = time.perf_counter()
        yield
        times[name][size].append(1000 * (time.perf_counter() - began))

    with contextlib.closing(Cluster()) as cluster, contextlib.ExitStack() as stack:
        databases = {size: cluster.new_database() for size in COUNTS}
        for size, database in databases.items():
            fill(database, COUNTS[size], EVENTS)
        cluster.sql("CHECKPOINT")
        tours = [
            stack.enter_context(contextlib.closing(Tour(database, partial(measure, size))))
            for size, database in databases.items()
        ]
        times.clear()  # A worker starts only once, and one time is no measure.
        for tour in tours * TOURS:
            tour.run()
    ratios = {
        name: statistics.median(sizes[LARGE]) / statistics.median(sizes[SMALL])
        for name, sizes in times.items()
    }
    worst = sorted(ratios, key=ratios.get, reverse=True)
    for name in worst:
        print(f"{name}: {ratios[name]:.2f}", file=sys.stderr)
    for name in worst[:SHOWN]:
        for size, each in times[name].items():
            for milliseconds in each:
                bench.report.note(name, "ms", size, milliseconds)
    title = f"The worst of {len(ratios)} routes and jobs ({worst[0]}): {LARGE} ÷ {SMALL}"
    bench.report.target(title, ratios[worst[0]], "≤", 3)
