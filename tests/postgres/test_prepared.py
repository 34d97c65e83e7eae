import contextlib

import psycopg2
import pytest

from arbiter.postgres.connections import parse_url
from arbiter.postgres.database import Database
from arbiter.postgres.prepared import Prepared
from tests.support.fronts import pgbouncer
from tests.support.postgres import sql
from tests.support.waiting import until

HALVE = Prepared("halve", "SELECT %(n)s::int / %(by)s::int, %(n)s::int")
KNOWN = "SELECT name FROM pg_prepared_statements"


def pool(url):
    return contextlib.closing(Database(parse_url(url), 1, 10))


def test_it_outlasts_a_failed_transaction_and_a_lost_connection(database):
    with pool(database) as db:
        with pytest.raises(psycopg2.errors.DivisionByZero), db.transaction() as tx:
            tx.query("SELECT 1")
            tx.query(HALVE, {"n": 6, "by": 0})
        assert db.query(HALVE, {"n": 6, "by": 2}) == [(3, 6)] and db.query(KNOWN) == [("halve",)]
        [(pid,)] = db.query("SELECT pg_backend_pid()")
        sql(database, f"SELECT pg_terminate_backend({pid})")
        until(lambda: not sql(database, f"SELECT FROM pg_stat_activity WHERE pid = {pid}"))
        assert db.query(HALVE, {"n": 8, "by": 2}) == [(4, 8)]


@pytest.mark.slow
def test_nothing_is_left_on_a_poolers_connections(database):
    with pgbouncer(database) as pooled, pool(pooled) as db:
        assert db.query(HALVE, {"n": 6, "by": 2}) == [(3, 6)]
        assert db.query(KNOWN) == [] and db.query("SHOW plan_cache_mode") == [("auto",)]
