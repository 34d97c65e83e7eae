from concurrent.futures import ThreadPoolExecutor

from arbiter.postgres.connections import parse_url
from arbiter.postgres.schema import migrate
from tests.support.postgres import sql, sql_session
from tests.support.release import LATEST
from tests.support.server import ROOT
from tests.support.waiting import until

WAITING = """SELECT FROM pg_stat_activity
             WHERE datname = current_database() AND wait_event_type = 'Lock'"""


def test_a_migration_neither_deadlocks_with_a_write_nor_blocks_others_while_it_waits(cluster):
    database = cluster.new_database("template0")
    sql(database, (ROOT / "tests/released" / LATEST / "dump.sql").read_text())
    with ThreadPoolExecutor(1) as pool, sql_session(database) as writer:
        writer.execute("BEGIN; SELECT FROM arbiter.streams FOR NO KEY UPDATE")
        migrating = pool.submit(migrate, parse_url(database))
        until(lambda: sql(database, WAITING))
        assert sql(database, "SET lock_timeout = '20s'; SELECT FROM arbiter.streams")
        writer.execute("UPDATE arbiter.streams SET widest = widest; COMMIT")
        migrating.result(20)
