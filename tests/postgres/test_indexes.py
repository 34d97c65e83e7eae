import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from arbiter.postgres.connections import parse_url
from arbiter.postgres.indexes import build_indexes
from arbiter.postgres.schema import migrate
from tests.support.fronts import pgbouncer
from tests.support.postgres import sql, sql_session
from tests.support.waiting import until

VALID = "SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass('arbiter.streams_by_name')"
WAITING_BUILDS = """SELECT pid FROM pg_stat_activity WHERE datname = current_database()
                    AND query LIKE '% INDEX CONCURRENTLY%' AND wait_event_type = 'Lock'"""
LONG_WRITE = "BEGIN; UPDATE arbiter.streams SET widest = 0 WHERE false"


def test_a_new_database_has_its_indexes_at_once_and_a_large_table_is_left(cluster, monkeypatch):
    assert sql(cluster.new_database(), VALID) == [(True,)]
    monkeypatch.setattr("arbiter.postgres.indexes.SMALL_TABLE_BYTES", -1)
    migrate(parse_url(url := cluster.new_database("template0")))
    assert sql(url, VALID) == []


def test_a_worker_opens_no_connection_for_indexes_that_exist(log):
    nowhere = parse_url("postgresql://127.0.0.1:1/none")
    (timer := threading.Timer(10, (stopped := threading.Event()).set)).start()
    build_indexes(log.db, nowhere, stopped)
    timer.cancel()
    assert not stopped.is_set()


@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_one_worker_builds_while_others_write_and_an_interrupted_build_is_redone(
    database, log, pooled, monkeypatch
):
    monkeypatch.setattr("arbiter.postgres.indexes.RETRY_SECONDS", 0.1)
    sql(database, "DROP INDEX arbiter.streams_by_name")
    with ExitStack() as stack:
        address = parse_url(stack.enter_context(pgbouncer(database)) if pooled else database)
        pool = stack.enter_context(ThreadPoolExecutor(3))
        stack.callback((stopped := threading.Event()).set)
        (writer := stack.enter_context(sql_session(database))).execute(LONG_WRITE)
        workers = [pool.submit(build_indexes, log.db, address, stopped) for _ in range(3)]
        [(builder,)] = until(lambda: sql(database, WAITING_BUILDS))
        for _ in range(2):
            sql(database, "SELECT arbiter.publish('s', '1')")
        assert sql(database, "SELECT last_seq FROM arbiter.streams") == [(2,)]
        assert sql(database, WAITING_BUILDS) == [(builder,)]
        sql(database, "SELECT pg_cancel_backend(%s)", [builder])
        assert sql(database, VALID) == [(False,)]
        writer.execute("COMMIT")
        for worker in workers:
            worker.result(20)
    assert sql(database, VALID) == [(True,)]


def test_a_worker_serves_while_its_build_waits_for_a_long_transaction(database, serve):
    sql(database, "DROP INDEX arbiter.streams_by_name")
    with sql_session(database) as writer:
        writer.execute(LONG_WRITE)
        api = serve().api()
        until(lambda: sql(database, WAITING_BUILDS))
        api.send_json("/v1/streams/s/events", {"data": 1})
    until(lambda: sql(database, VALID) == [(True,)])
