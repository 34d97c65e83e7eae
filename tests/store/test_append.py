import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import sqlalchemy

from arbiter.errors import Conflict, Unavailable
from arbiter.postgres.connections import parse_url
from arbiter.store import group_commit
from arbiter.store.append import Write, append_change, lock_free_streams, lock_streams
from arbiter.store.events import Filter, NewEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Log, delete_plan
from arbiter.store.read import read_all, read_page
from arbiter.store.streams import StreamRef, load_stream
from arbiter.store.upkeep.janitor import Janitor
from tests.support.postgres import sql, sql_session
from tests.support.waiting import group_held, until

A, B = StreamRef("t", "test", "a"), StreamRef("t", "test", "b")


def write(ref, *data, type="note", **options):
    events = [NewEvent(type, str(item)) for item in data]
    return Write(ref, lambda _, s: append_change(s._replace(present=True), events), True, **options)


def stored(log, ref, **options):
    return [(e.seq, e.data) for page in read_all(log.db, ref, 0, **options) for e in page]


def test_concurrent_appends_get_every_seq_once_and_share_commits(log, database):
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda n: log.append(write(A, n)), range(400)))
    assert stored(log, A) == sorted((a["first_seq"], str(n)) for n, a in enumerate(answers))
    assert [seq for seq, _ in stored(log, A)] == list(range(1, 401))
    assert sql(database, "SELECT count(DISTINCT xmin::text) FROM arbiter.events")[0][0] < 400


@pytest.mark.parametrize("commits", [True, False])
def test_an_append_waits_for_an_open_one_and_leaves_no_hole(log, commits):
    log.append(write(A, 0))
    with ThreadPoolExecutor() as pool:
        try:
            with log.db.transaction() as tx:
                log.append_in(tx, write(A, 1))
                tx.send()
                later = pool.submit(log.append, write(A, 2))
                log.append(write(B, 9))  # A neighbour is not held up.
                assert not later.done() and stored(log, A) == [(1, "0")]
                if not commits:
                    raise KeyError
        except KeyError:
            pass
        later.result()
    assert stored(log, A) == list(enumerate("012" if commits else "02", 1))


def test_many_blocked_streams_do_not_stop_a_new_one(log):
    refs = [StreamRef("t", "test", str(n)) for n in range(12)]
    for ref in refs:
        log.append(write(ref, 0))
    with ThreadPoolExecutor(12) as pool:
        with log.db.transaction() as tx:
            log.append_in(tx, *[write(ref, 1) for ref in refs])
            blocked = [pool.submit(log.append, write(ref, 2)) for ref in refs]
            assert log.append(write(A, 1))["last_seq"] == 1
        assert [each.result()["last_seq"] for each in blocked] == [3] * 12


def before_next_commit(log, ref, data, answers):
    log.before_next_commit(partial(log.begin_append, write(ref, data), answers.append))


def test_a_long_line_is_served_in_order_and_in_parts_and_other_writes_pass_it(log, database):
    answers = []
    with group_held(log):
        for n in range(1000):
            before_next_commit(log, A, n, answers)
        log.begin_append(write(B, 0), answers.append)
    until(lambda: len(answers) == 1001)
    assert stored(log, A) == [(n + 1, str(n)) for n in range(1000)]
    commits = (
        "SELECT count(*) FROM arbiter.events GROUP BY xmin::text::int ORDER BY xmin::text::int"
    )
    assert [count for (count,) in sql(database, commits)] == [1, 250, 200, 200, 200, 150]


def test_a_line_moves_on_past_those_who_write_nothing_and_those_who_are_blocked(log):
    log.append(write(A, 0))
    blocked, free = [], []
    with log.db.transaction() as tx:
        log.append_in(tx, write(A, 1))
        tx.send()
        with group_held(log):
            for _ in range(250):
                log.before_next_commit(lambda: None)
            for n in range(250):
                before_next_commit(log, A, n, blocked)
            before_next_commit(log, B, 0, free)
        assert until(lambda: free) == [{"first_seq": 1, "last_seq": 1}] and not blocked
    until(lambda: len(blocked) == 250)
    assert len(stored(log, A)) == 252


def test_no_write_waits_behind_the_slow_commit_of_someone_elses_notify(own_cluster):
    url = own_cluster.new_database()
    own_cluster.sql("ALTER SYSTEM SET synchronous_commit = local")
    own_cluster.sql("ALTER SYSTEM SET synchronous_standby_names = absent")
    own_cluster.stop("fast")
    own_cluster.start()
    stalled = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
    with ThreadPoolExecutor() as pool, contextlib.closing(Log(parse_url(url), 10)) as log:
        pool.submit(sql, url, "SET synchronous_commit = on; CREATE TABLE slow (); NOTIFY other")
        [(pid,)] = until(lambda: sql(url, stalled))
        try:
            assert [log.append(write(A, n))["last_seq"] for n in range(3)] == [1, 2, 3]
        finally:
            sql(url, f"SELECT pg_cancel_backend({pid})")


def test_connections_to_a_database_that_has_turned_read_only_are_let_go(log, cluster, database):
    log.append(write(A, 0))
    name = database.rpartition("/")[2]
    log._group._group.query("SET default_transaction_read_only = on")
    cluster.sql(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    for refused in (lambda: log.append(write(A, 1)), lambda: stored(log, A)):
        with pytest.raises(Unavailable):
            refused()
    cluster.sql(f"ALTER DATABASE {name} RESET default_transaction_read_only")
    assert log.append(write(A, 2))["last_seq"] == 2


def test_connections_that_are_cut_as_soon_as_they_are_made_are_a_passing_fault(log, database):
    def cut(connection, _record):
        sql(database, "SELECT pg_terminate_backend(%s, 5000)", [connection.info.backend_pid])

    sqlalchemy.event.listen(log.db._engine, "connect", cut)
    with pytest.raises(Unavailable):
        stored(log, A)
    sqlalchemy.event.remove(log.db._engine, "connect", cut)
    assert stored(log, A) == []


@pytest.mark.parametrize("fault", ["refusal", "bug", "bad SQL"])
def test_a_failing_append_does_not_fail_its_neighbours(log, fault):
    def plan(tx, _stream):
        if fault == "bad SQL":
            tx.query("SELECT 1/0")
        raise Conflict("no") if fault == "refusal" else KeyError

    log.append(write(A, 0))
    with ThreadPoolExecutor(16) as pool:
        writes = [write(A, n) if n % 4 else Write(A, plan) for n in range(100)]
        futures = [pool.submit(log.append, each) for each in writes]
    assert [future.exception() is None for future in futures] == [n % 4 != 0 for n in range(100)]
    assert len(stored(log, A)) == 76


def test_a_write_that_cannot_get_its_stream_is_refused_in_time(log, monkeypatch):
    monkeypatch.setattr(group_commit, "WAIT_SECONDS", 0.3)
    log.append(write(A, 0))
    with log.db.transaction() as tx:
        log.append_in(tx, write(A, 1))
        with pytest.raises(Unavailable):
            log.append(write(A, 2))
    assert len(stored(log, A)) == 2


def test_a_frozen_writer_loses_its_lock(log, database):
    log.append(write(A, 0))
    impatient = type(log.db)(parse_url(database), 1, lease_seconds=1)
    with pytest.raises(Unavailable), impatient.transaction() as tx:
        log.append_in(tx, write(A, 1))
        log.append(write(A, 2))
    impatient.close()
    assert stored(log, A) == [(1, "0"), (2, "2")]


def test_racing_repeats_of_one_key_store_once_and_the_key_expires(log, database):
    repeat = write(A, 1, once=Idempotency("key", "body"))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(log.append, [repeat] * 8)) == [{"first_seq": 1, "last_seq": 1}] * 8
    sql(database, "UPDATE arbiter.idempotency_keys SET created_at = created_at - 86400001")
    assert log.append(repeat)["last_seq"] == 2


def test_a_page_is_bounded_in_rows_and_in_bytes(log):
    log.append(write(A, *range(2500)))
    assert [len(page.seqs) for page in read_all(log.db, A, 0)] == [1000, 1000, 500]
    log.append(write(B, *["1" * 1_500_000] * 7))
    assert [len(page.seqs) for page in read_all(log.db, B, 0)] == [3, 3, 1]


def test_an_empty_filtered_page_is_not_the_end(log):
    log.append(write(A, *range(50_000)))
    log.append(write(A, 7, type="rare"))
    wanted = Filter(types=frozenset({"rare"}))
    assert not read_page(log.db, A, 0, wanted).seqs
    assert stored(log, A, wanted=wanted) == [(50_001, "7")]


def test_a_deleted_stream_loses_its_rows_and_keeps_its_seq(log, database):
    log.append(write(A, *range(12_000)))
    log.append_alone(Write(A, delete_plan))
    assert stored(log, A) == []
    deadline = time.monotonic() + 20
    while Janitor(log.db).work():
        assert time.monotonic() < deadline
    assert sql(database, "SELECT count(*) FROM arbiter.events") == [(0,)]
    stream = load_stream(log.db, A)
    assert stream.last_seq > 12_000 and not stream.present and not stream.needs_purge


def test_a_held_stream_is_not_taken_for_a_missing_one(log, monkeypatch):
    log.append(write(A, 0))
    with log.db.transaction() as holder, log.db.transaction() as tx:
        log.append_in(holder, write(A, 1))
        asked, query = [], tx.query
        monkeypatch.setattr(tx, "query", lambda *given: asked.append(given) or query(*given))
        assert lock_free_streams(tx, [write(A, 2)]) == {} and len(asked) == 1
        assert list(lock_free_streams(tx, [write(A, 2), write(B, 1)])) == [B.key]


def test_under_a_held_snapshot_an_append_does_not_visit_every_old_version_of_its_row(log, database):
    def pages_of_streams_read_by(work):
        counted = "SELECT pg_stat_get_xact_blocks_fetched('arbiter.streams'::regclass)"
        with log.db.transaction() as tx:
            [(before,)] = tx.query(counted)
            work(tx)
            return tx.query(counted)[0][0] - before

    log.append(write(A, 0))
    with sql_session(database) as dump:
        dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM arbiter.events")
        sql(
            database,
            """UPDATE arbiter.streams SET folder = repeat('x', 1800);  -- Four fill a page.
               DO $$ DECLARE row tid := (SELECT ctid FROM arbiter.streams); BEGIN
               SET LOCAL enable_seqscan = off; FOR n IN 1..8000 LOOP
                   UPDATE arbiter.streams SET widest = 1 WHERE ctid = row RETURNING ctid INTO row;
               END LOOP; END $$""",
        )
        assert pages_of_streams_read_by(lambda tx: tx.query("SELECT FROM arbiter.streams")) > 1500
        for work in (
            lambda tx: lock_free_streams(tx, [write(A, 1)]),
            lambda tx: lock_streams(tx, [write(A, 1)]),
            lambda tx: read_page(tx, A, 0),
            lambda tx: load_stream(tx, A),
        ):
            assert pages_of_streams_read_by(work) < 700
        # An append that begins a new page still visits them, to check the unique index.
        appends = [lambda tx: log.append_in(tx, write(A, 1))] * 4
        assert min(map(pages_of_streams_read_by, appends)) < 1500
