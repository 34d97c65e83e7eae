"""Replays from a real standby. Whatever its state, a reader gets what the primary has."""

import contextlib
import os
import signal
import time

import pytest

from tests.support.dialects import AgentRun, NamedStream
from tests.support.postgres import Cluster, sql
from tests.support.server import Server
from tests.support.sse import text_of
from tests.support.waiting import until

pytestmark = pytest.mark.slow

TEXTS = [str(n) for n in range(3500)]


class Pair:
    def __init__(self, stack):
        self.primary = stack.enter_context(contextlib.closing(Cluster()))
        self.database = self.primary.new_database()
        self.standby = stack.enter_context(contextlib.closing(Cluster(copy_of=self.primary)))
        self.replica = self.standby.url(self.database.rpartition("/")[2])
        self.server = Server(self.database, ARBITER_REPLICA_URL=self.replica)
        stack.enter_context(contextlib.closing(self.server)).start()

    def catch_up(self):
        [(position,)] = self.primary.sql("SELECT pg_current_wal_lsn()")
        until(lambda: self.standby.sql(f"SELECT WHERE pg_last_wal_replay_lsn() >= '{position}'"))

    def paused(self):
        self.catch_up()
        return self.standby.replay_paused()


@pytest.fixture(scope="module")
def pair():
    with contextlib.ExitStack() as stack:
        yield Pair(stack)


@pytest.fixture
def stream(pair):
    stream = NamedStream(pair.server.api())
    stream.write(*TEXTS)
    pair.catch_up()
    return stream


def replay(stream, count, **params):
    """The texts, and how many of their pages came from the standby."""
    before = stream.api.metrics()["arbiter_standby_pages_total"]
    with stream.follow(**params) as frames:
        texts = stream.read(frames, count)
    return texts, stream.api.metrics()["arbiter_standby_pages_total"] - before


def test_a_replay_takes_its_pages_from_the_standby(stream):
    assert replay(stream, 3500) == (TEXTS, 4)
    assert replay(stream, 2000, since_seq=1500, types="note") == (TEXTS[1500:], 2)


def test_what_a_paused_standby_lacks_comes_from_the_primary(pair, stream):
    with pair.paused():
        stream.write(*TEXTS)
        stream.finish()
        assert replay(stream, 9999) == (TEXTS * 2, 4)
        unknown = NamedStream(stream.api, "newer")
        unknown.write(*TEXTS)
        assert replay(unknown, 3500) == (TEXTS, 0)


def test_what_the_primary_has_trimmed_or_deleted_is_not_sent(pair, stream):
    with pair.paused():
        stream.api.send_json(stream.home, {"max_events": 2000}, 200, "PUT")
        with stream.follow(since_seq=0) as frames:
            assert frames.one().json == {"first_available": 1501}
            assert stream.read(frames, 2000) == TEXTS[1500:]
        stream.delete()
        stream.write(*["new"] * 500)
        assert replay(stream, 500, since_seq=0) == (["new"] * 500, 0)


def test_another_stream_under_the_same_name_is_not_taken_for_it(pair, stream):
    with pair.paused():
        sql(pair.database, "DELETE FROM arbiter.streams WHERE tenant = %s", [stream.api.tenant])
        stream.write(*["new"] * 3500)
        assert replay(stream, 3500) == (["new"] * 3500, 0)


def test_a_standby_with_other_events_under_the_same_seqs_is_not_used(pair, stream):
    """As after the promotion of another standby, which had not got them."""
    its = "(SELECT id FROM arbiter.streams WHERE tenant = %(tenant)s)"
    with pair.paused():
        sql(
            pair.database,
            f"""DELETE FROM arbiter.events WHERE seq > 500 AND stream_id = {its};
                UPDATE arbiter.streams SET last_seq = 500 WHERE id = {its}""",
            {"tenant": stream.api.tenant},
        )
        stream.write(*["new"] * 3000)
        assert replay(stream, 3500) == (TEXTS[:500] + ["new"] * 3000, 0)


def test_a_run_that_only_the_primary_has_compacted_reads_the_same(pair):
    run = AgentRun(pair.server.api())
    run.api.send_json(run.path, [{"type": "text", "data": {"delta": text}} for text in TEXTS])
    with pair.paused():
        run.finish()
        until(
            lambda: not sql(pair.database, "SELECT FROM arbiter.streams WHERE compact_after >= 0")
        )
        assert text_of(list(run.follow(since_seq=7))) == "".join(TEXTS[6:])


@pytest.mark.parametrize("fault", ["frozen", "gone"])
def test_a_standby_that_does_not_answer_stalls_no_reader_and_is_used_again(pair, stream, fault):
    replay(stream, 3500)
    ours = "SELECT pid FROM pg_stat_activity WHERE application_name = 'arbiter'"
    pids = [pid for (pid,) in pair.standby.sql(ours)] if fault == "frozen" else []
    try:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        if fault == "gone":
            pair.standby.stop()
        began = time.monotonic()
        assert replay(stream, 3500)[0] == TEXTS and time.monotonic() - began < 5
        assert "The standby is away" in pair.server.log
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)
    if fault == "gone":
        pair.standby.start()
    until(lambda: replay(stream, 3500) == (TEXTS, 4))


def test_what_the_primary_has_redacted_is_not_sent(pair, stream):
    with pair.paused():
        stream.api.send_json(f"{stream.home}/redact", {"seqs": [2]}, 204)
        with stream.follow() as frames:
            assert [frame.event for frame in frames.take(3)] == ["note", "stream.redacted", "note"]
