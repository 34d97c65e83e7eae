"""A worker's replays share one budget, and readers that stall slow only themselves."""

import contextlib

import pytest

from arbiter.live import backlog, budget
from arbiter.live.frames import Ending
from tests.live.following import ImpatientReader, append, follow, ids
from tests.support.dialects import NamedStream
from tests.support.server import megabytes
from tests.support.waiting import until

LARGE = f'"{"x" * 4000}"'


def stall(log, hub):
    """Take one page, and no more."""
    chunks = follow(log, hub)
    return chunks, len(next(chunks))


def test_pages_shrink_as_the_budget_fills_and_all_is_given_back(log, hub, monkeypatch):
    monkeypatch.setattr(budget, "BUDGET_BYTES", 16 * 2**20)
    last = append(log, 1000, LARGE)
    stalled, sizes = zip(*(stall(log, hub) for _ in range(30)), strict=True)
    assert sizes[0] > backlog.LARGE_PAGE_BYTES and sizes[-1] < 1.2 * backlog.SMALL_PAGE_BYTES
    assert 2 * sum(sizes) <= hub.replay_budget.used < budget.BUDGET_BYTES
    assert ids(healthy := follow(log, hub), last) == list(range(1, last + 1))
    for chunks in stalled:
        chunks.close()
    append(log)
    assert ids(healthy, 1) == [last + 1] and hub.replay_budget.used == 0


def test_near_the_limit_only_the_longest_stalled_are_cut_off(monkeypatch):
    monkeypatch.setattr(budget, "BUDGET_BYTES", 100)
    shared, readers = budget.ReplayBudget(), [ImpatientReader() for _ in range(4)]
    for reader in readers:
        shared.hold(reader, 24)
    with shared.reading():
        assert not any(reader.ending for reader in readers)
    monkeypatch.setattr(budget, "STALLED_SECONDS", 0)
    shared.hold(readers[0], 24)  # It has gone on to its next page.
    with shared.reading():
        assert [reader.ending for reader in readers] == [None, Ending.INTERRUPTED, None, None]


@pytest.mark.parametrize(
    ("readers", "size", "count"),
    [(150, 4000, 3000), pytest.param(80, 3_900_000, 4, marks=pytest.mark.long)],
)
def test_stalled_replays_stay_within_the_budget_and_others_go_on(serve, readers, size, count):
    server = serve()
    stream = NamedStream(api := server.api(max_streams=0))
    for _ in range(4):
        stream.write(*["x" * size] * (count // 4))
    before = megabytes(pid := server.worker_pids[0])
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(api.socket(stream.path)) for _ in range(readers)]
        until(lambda: server.probe()["readers"] > readers / 2 and sockets[-1].recv(1))
        with stream.follow() as healthy:
            assert len(stream.read(healthy, count)) == count
        assert megabytes(pid) - before < 512
