"""Every event from SQL gets its hint, though few writers notify."""

from collections import Counter
from contextlib import ExitStack

import pytest

from arbiter.live.sql_hints import STAND_BY_SECONDS, WAKE, SqlHints
from arbiter.store.hints import CHANNEL, parse_hints
from arbiter.streams.writes import stream_ref
from tests.support.postgres import sql, sql_session
from tests.support.waiting import until

PUBLISH = "SELECT arbiter.publish('s', '1')"
#: It leaves the transaction where it is just before its commit.
IN_FLIGHT = f"BEGIN; {PUBLISH}; SET CONSTRAINTS ALL IMMEDIATE"
KEY = stream_ref("default", "s").key


@pytest.fixture
def connect(database, monkeypatch):
    monkeypatch.setattr("arbiter.live.sql_hints.LINGER_SECONDS", 0)
    with ExitStack() as stack:
        yield lambda: stack.enter_context(sql_session(database))


@pytest.fixture
def heard(connect):
    """Returns the payloads that were sent since its last call."""
    (cursor := connect()).execute(f"LISTEN {CHANNEL}")

    def heard():
        cursor.execute(f"NOTIFY {CHANNEL}, 'end'")
        *notices, _end = cursor.connection.notifies
        cursor.connection.notifies.clear()
        return [notice.payload for notice in notices]

    return heard


def polling(cursor, monkeypatch):
    """A worker that a writer has notified, and that has become the poller."""
    worker = SqlHints(cursor, Counter())
    with monkeypatch.context() as patch:
        patch.setattr("arbiter.live.sql_hints.LINGER_SECONDS", 60)
        worker.notice(WAKE)
    worker.work()
    return worker


def test_writers_notify_only_while_nobody_polls(connect, heard, monkeypatch):
    writer = connect()
    worker = polling(connect(), monkeypatch)
    writer.execute(PUBLISH)
    assert heard() == []
    until(lambda: worker.work() is None)
    assert heard() == [f"- {KEY}:1"]
    writer.execute(PUBLISH)
    assert heard() == [WAKE]


def test_the_poller_waits_for_a_writer_that_counts_on_it(connect, heard, monkeypatch):
    writer, other, worker = connect(), connect(), polling(connect(), monkeypatch)
    writer.execute(IN_FLIGHT)
    other.execute("SELECT arbiter.publish('other', '1')")  # Its hint ends the long linger.
    assert all(worker.work() for _ in range(3))
    heard()
    writer.execute("COMMIT")
    until(lambda: worker.work() is None)
    assert heard() == [f"- {KEY}:1"]


def test_the_next_writer_does_not_hold_back_a_hint(connect, heard):
    writer, counts = connect(), Counter()
    writer.execute(PUBLISH)
    writer.execute(IN_FLIGHT)
    (worker := SqlHints(connect(), counts)).work()
    assert f"- {KEY}:1" in heard()
    writer.execute("COMMIT")
    until(lambda: worker.work() is None)
    assert counts["appended_events_total"] == 2


def test_another_worker_takes_over_from_a_dead_poller(connect, heard, monkeypatch):
    polling(dying := connect(), monkeypatch)
    other = SqlHints(connect(), Counter())
    assert other.work() == STAND_BY_SECONDS
    connect().execute(PUBLISH)
    dying.connection.close()
    until(lambda: other.work() is None)
    assert heard() == [f"- {KEY}:1"]


def test_hints_for_many_streams_are_split_to_fit(connect, heard):
    connect().execute("SELECT arbiter.publish('s' || n, '1') FROM generate_series(1, 300) AS n")
    SqlHints(connect(), Counter()).work()
    hinted = {key for payload in heard() for key in parse_hints(payload)[1]}
    assert hinted == {stream_ref("default", f"s{n}").key for n in range(1, 301)}


def test_a_reader_gets_the_event_from_a_hint_and_the_workers_go_idle(server, api):
    with api.follow("/v1/streams/s/sse") as events:
        for n in range(3):
            sql(server.database, "SELECT arbiter.publish('s', %s, 't', %s)", [str(n), api.tenant])
            frame = events.one()
            assert (frame.id, frame.event, frame.json) == (str(n + 1), "t", n)
            until(lambda: not sql(server.database, "SELECT FROM arbiter.sql_hints"))
    idle = """SELECT bool_and(query = 'SELECT 1') FROM pg_stat_activity
              WHERE application_name = 'arbiter listener' AND datname = current_database()"""
    until(lambda: sql(server.database, idle) == [(True,)])
