"""The janitor and its chores, one batch at a time."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from arbiter.concurrency import failures
from arbiter.store.append import Change, Write
from arbiter.store.events import NewEvent
from arbiter.store.streams import StreamRef, load_stream
from arbiter.store.upkeep import purge, retention
from arbiter.store.upkeep.janitor import Janitor
from arbiter.store.upkeep.purge import purge_chore
from arbiter.store.upkeep.retention import NEVER, expiry_chores, trim_chores
from arbiter.streams.writes import KIND, append_write, delete_write, limit_write
from tests.support.postgres import sql, sql_session
from tests.support.waiting import until

A, B = (StreamRef("default", KIND, name) for name in "ab")
EVENT = NewEvent("message", "1")
HOUR = 3600
#: How many entries of an index this connection has read, those of deleted rows too.
ENTRIES_READ = "SELECT pg_stat_get_xact_tuples_returned(%s::regclass)"
WAITING = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = %s"


def batch(log, chore):
    with log.db.transaction() as tx:
        return chore(tx)


def finish(log, *chores):
    for chore in chores:
        assert any(not batch(log, chore) for _ in range(100))


def age(database, hours):
    sql(
        database,
        """UPDATE arbiter.events SET written_at = written_at - %(ms)s;
           UPDATE arbiter.streams SET created_at = created_at - %(ms)s,
               updated_at = updated_at - %(ms)s, closed_at = closed_at - %(ms)s,
               ages_from = CASE ages_from WHEN %(no)s THEN ages_from ELSE ages_from - %(ms)s END""",
        {"ms": hours * HOUR * 1000, "no": NEVER},
    )


def rows_of(log, ref):
    count = "SELECT count(*) FROM arbiter.events WHERE stream_id = %s"
    return log.db.query(count, [load_stream(log.db, ref).id])[0][0]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [("SELECT 1 / 0", "other"), ("SET LOCAL statement_timeout = 5; SELECT pg_sleep(9)", "timeout")],
)
def test_a_chore_that_fails_is_reported_and_stops_no_other(log, caplog, statement, cause):
    failures.unsaved_failures.clear()
    janitor, ran = Janitor(log.db), []
    janitor.add(lambda tx: tx.query(statement), ran.append)
    janitor.work()
    assert len(ran) == len(caplog.messages) == 1
    assert failures.unsaved_failures == {f"failures_total:{cause}": 1}


def test_a_chore_that_never_finishes_stops_no_other(log, monkeypatch):
    monkeypatch.setattr("arbiter.store.upkeep.janitor.REST_SECONDS", 0.01)
    janitor, ran = Janitor(log.db), []
    janitor.add(lambda _tx: True, ran.append)
    until(lambda: janitor.work() and len(ran) >= 3)


def test_the_purge_keeps_up_with_a_broadcast_before_each_batch_to_a_thousand_streams(log, database):
    refs = [StreamRef("default", KIND, f"s{n}") for n in range(1000)]
    log.append_all([limit_write(ref, max_events=1) for ref in refs])
    log.append(append_write(A, [EVENT] * 100))
    log.append(delete_write(A))
    chore = purge_chore()
    for _ in range(18):
        log.append_all([append_write(ref, [EVENT]) for ref in refs])
        batch(log, chore)
    assert rows_of(log, A) == 1
    most = "SELECT count(*) FROM arbiter.events GROUP BY stream_id ORDER BY 1 DESC LIMIT 1"
    assert sql(database, most)[0][0] <= 7
    finish(log, chore, chore)
    assert sql(database, most) == [(1,)]


def test_a_large_stream_does_not_keep_the_purge_from_the_next(log, monkeypatch):
    monkeypatch.setattr(purge, "BATCH_ROWS", 10)
    for ref, count in [(A, 100), (B, 5)]:
        log.append(append_write(ref, [EVENT] * count))
        log.append(delete_write(ref))
    chore = purge_chore()
    assert batch(log, chore) and batch(log, chore)
    assert (rows_of(log, A), rows_of(log, B)) == (91, 1)
    finish(log, chore)
    assert rows_of(log, A) == 1 and not load_stream(log.db, A).needs_purge


def test_under_a_held_snapshot_a_batch_reads_none_of_the_rows_purged_before(
    log, database, monkeypatch
):
    monkeypatch.setattr(purge, "BATCH_ROWS", 100)
    log.append(append_write(A, [EVENT] * 3000))
    log.append(delete_write(A))
    with sql_session(database) as dump:
        dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM arbiter.events")
        for _ in range(31):
            with log.db.transaction() as tx:
                [(before,)] = tx.query(ENTRIES_READ, ["arbiter.events_pkey"])
                purge_chore()(tx)  # As if by another worker each time.
                assert tx.query(ENTRIES_READ, ["arbiter.events_pkey"])[0][0] - before < 300
    assert rows_of(log, A) == 1


def test_a_limit_that_is_lowered_applies_to_a_stream_that_was_trimmed_before(log, database):
    for _ in range(4):
        log.append(append_write(A, [EVENT]))
        age(database, 10)
    finish(log, *trim_chores(KIND, 35 * HOUR))
    assert load_stream(log.db, A).first_seq == 2
    finish(log, *trim_chores(KIND, 25 * HOUR))
    assert load_stream(log.db, A).first_seq == 3
    log.append(limit_write(A, max_age_seconds=15 * HOUR))
    finish(log, *trim_chores(KIND, None))
    assert load_stream(log.db, A).first_seq == 4


def test_a_long_stream_is_trimmed_in_batches(log, database, monkeypatch):
    monkeypatch.setattr(retention, "TRIM_SEQS", 10)
    log.append(append_write(A, [EVENT] * 35))
    age(database, 2)
    log.append(append_write(A, [EVENT]))
    *_, chore = trim_chores(KIND, HOUR)
    assert batch(log, chore) and load_stream(log.db, A).first_seq == 11
    finish(log, chore)
    assert load_stream(log.db, A).first_seq == 36


@pytest.mark.parametrize("way", ["fast", "plan", "sql"])
def test_an_emptied_stream_is_left_alone_until_it_is_written_again(log, database, way):
    version = "SELECT xmin::text FROM arbiter.streams"
    log.append(limit_write(A, max_age_seconds=HOUR))
    log.append(write := append_write(A, [EVENT]))
    age(database, 2)
    finish(log, *trim_chores(KIND, None))
    age(database, 2)
    before = sql(database, version)
    finish(log, *trim_chores(KIND, None))
    assert sql(database, version) == before
    if way == "sql":
        sql(database, "SELECT arbiter.publish('a', '1')")
    else:
        log.append(write if way == "fast" else write._replace(fast=None))
    age(database, 2)
    finish(log, *trim_chores(KIND, None))
    assert load_stream(log.db, A).first_seq == 3


def test_a_stream_that_stays_held_is_passed_over(log, database):
    for ref in (A, B):
        log.append(append_write(ref, [EVENT]))
        age(database, 2)
    with sql_session(database) as writer:
        writer.execute("BEGIN; SELECT FROM arbiter.streams WHERE name = 'a' FOR UPDATE")
        finish(log, *trim_chores(KIND, HOUR))
    assert [stream.first_seq for stream in log.load(A, B)] == [1, 2]


def test_a_stream_that_is_held_for_a_moment_is_waited_for(log, database, monkeypatch):
    monkeypatch.setattr(retention, "WAIT_MS", 4000)
    log.append(append_write(A, [EVENT]))
    age(database, 2)
    with ThreadPoolExecutor(1) as pool, sql_session(database) as writer:
        writer.execute("BEGIN; SELECT FROM arbiter.streams FOR UPDATE")
        pool.submit(finish, log, *trim_chores(KIND, HOUR))
        until(lambda: sql(database, WAITING, ["Lock"]))
        writer.execute("COMMIT")
    assert load_stream(log.db, A).first_seq == 2


def test_a_run_that_was_open_when_it_came_due_expires_after_its_end(log, database):
    ref, chores = StreamRef("default", "request", "r"), expiry_chores(log, "request", 1, True)
    log.append(Write(ref, lambda _tx, stream: Change(stream._replace(present=True)), True))
    age(database, 48)
    finish(log, *chores)
    log.append(Write(ref, lambda _tx, stream: Change(stream.close())))
    for is_present in (True, False):
        age(database, 13)
        finish(log, *chores)
        assert load_stream(log.db, ref).present == is_present


def test_an_append_still_updates_its_streams_row_in_place(log):
    log.append(limit_write(A, max_age_seconds=HOUR))
    in_place = "SELECT pg_stat_get_xact_tuples_hot_updated('arbiter.streams'::regclass)"
    with log.db.transaction() as tx:
        [(before,)] = tx.query(in_place)
        log.append_in(tx, write := append_write(A, [EVENT]))
        log.append_in(tx, write._replace(fast=None))
        assert tx.query(in_place) == [(before + 2,)]
