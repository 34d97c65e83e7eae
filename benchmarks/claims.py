"""What a queued run costs `arbiter worker`, with a short queue and with a long one."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

from flask import Flask

from arbiter import Arbiter
from tests.support.postgres import Cluster, sql
from tests.support.runs import workers
from tests.support.waiting import until

CLAIMS = "A queued run, from its claim to its end"
SHORT, LONG = 500, 20_000
#: The runs that are timed, in the order in which they end. The first ones warm the worker up.
FIRST, LAST = 50, 450

_ENDED = "SELECT value FROM arbiter.counters WHERE name = 'runs_total:completed' AND value >= %s"


def _queue(database, count):
    app = Flask("script")
    app.config["DATABASE_URL"] = database
    arbiter = Arbiter(app)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: arbiter.start("echo", "word", queue=True), range(count)))
    arbiter.shutdown(app)


def _ms_for_each(database):
    with workers(database) as work:
        work()
        until(lambda: sql(database, _ENDED, [LAST]), 120)
    ends = sql(database, "SELECT closed_at FROM arbiter.streams WHERE closed_at > 0 ORDER BY 1")
    return (ends[LAST - 1][0] - ends[FIRST - 1][0]) / (LAST - FIRST)


def claims(bench):
    with contextlib.closing(Cluster()) as cluster:
        queues = {count: cluster.new_database() for count in (SHORT, LONG)}
        for count, database in queues.items():
            _queue(database, count)
        for _ in bench.rounds:
            for count, database in queues.items():
                copy = cluster.new_database(database.rpartition("/")[2])
                bench.report.note(CLAIMS, "ms", f"{count:,} queued", _ms_for_each(copy))
    bench.report.ratio(CLAIMS, f"{LONG:,} queued", f"{SHORT:,} queued", "≤", 1.3)
