"""Readers that stall in a replay: what the worker holds for them, and what others notice."""

import contextlib
import time

from benchmarks import backlogs
from benchmarks.load import drive, text_of
from tests.support.dialects import NamedStream

STALLED, EVENTS, EVENT_BYTES, WATCH_SECONDS = 1000, 10_000, 4096, 25
REPLAY, ALONE, BESIDE = "A replay of 4 KB events", "Alone", "Beside 1,000 stalled readers"


def stalls(bench):
    def replay(system):
        for _ in bench.rounds:
            result = drive(arbiter.reading(stream.path), readers=1, stored=EVENTS)
            bench.report.note(REPLAY, "events/s", system, result.delivered / result.seconds)

    stream = NamedStream((arbiter := bench.arbiter).api, "large")
    for start in range(0, EVENTS, 500):
        stream.write(*(text_of(n).ljust(EVENT_BYTES, ".") for n in range(start, start + 500)))
    backlogs.settle(arbiter)
    arbiter.new_worker()
    before = peak = arbiter.worker.memory_info().rss
    replay(ALONE)
    with contextlib.ExitStack() as stack:
        for _ in range(STALLED):
            stack.enter_context(arbiter.api.socket(stream.path))
        for _ in range(10 * WATCH_SECONDS):
            time.sleep(0.1)
            peak = max(peak, arbiter.worker.memory_info().rss)
        replay(BESIDE)
        connected = arbiter.api.metrics()["arbiter_readers"]
    bench.report.note("Stalled readers that are still connected", "readers", "Arbiter", connected)
    bench.report.target("1,000 stalled replays, MiB in all", (peak - before) / 2**20, "≤", 512)
