"""Publishing from psql, a trigger and other drivers, directly and through PgBouncer."""

import re
import subprocess

import psycopg
import pytest

from tests.support.fronts import pgbouncer
from tests.support.postgres import sql
from tests.support.server import ROOT
from tests.support.waiting import missing, program

EVENTS = "SELECT type, data FROM arbiter.events ORDER BY stream_id, seq"


def test_the_manuals_sql_works_in_psql(cluster, database):
    script = "".join(re.findall(r"```sql\n(.*?)```", (ROOT / "docs/sql.md").read_text(), re.DOTALL))
    psql = [cluster.program("psql"), "-Xq", "-v", "ON_ERROR_STOP=1", database]
    subprocess.run(psql, input=f"CREATE ROLE billing; {script}", text=True, check=True)
    assert sql(database, EVENTS) == [
        ("ticket", '{"id":1,"team_id":7,"title":"The printer is on fire"}'),
        ("message", '{"id":7}'),
    ]


def test_psycopg_3_binds_text_and_json(database):
    with psycopg.connect(database) as connection:
        for data in ("[1]", psycopg.types.json.Json([2]), psycopg.types.json.Jsonb([3])):
            connection.execute("SELECT arbiter.publish(%s, %s)", ["s", data])
    assert sql(database, EVENTS) == [("message", f"[{n}]") for n in (1, 2, 3)]


@pytest.mark.slow
def test_node_publishes_through_pgbouncer(database):
    if not (ROOT / "tests/node/node_modules/pg").exists():
        missing("the pg package is not installed: run `npm ci` in tests/node")
    with pgbouncer(database) as pooled:
        subprocess.run([program("node"), ROOT / "tests/node/publish.js", pooled], check=True)
        assert (
            sql(
                database,
                "SELECT FROM pg_locks WHERE locktype = 'advisory' AND database = "
                "(SELECT oid FROM pg_database WHERE datname = current_database())",
            )
            == []
        )
    assert sql(database, EVENTS) == [("node", '{"from":"node"}'), ("node", '[1,"\\u2028"]')]


def test_publishing_goes_on_after_a_dump_and_restore(cluster, database):
    sql(database, "SELECT arbiter.publish('s', '1')")
    dump = subprocess.check_output([cluster.program("pg_dump"), "--schema=arbiter", database])
    psql = [cluster.program("psql"), "-Xq", "-v", "ON_ERROR_STOP=1"]
    subprocess.check_output([*psql, restored := cluster.new_database("template0")], input=dump)
    sql(restored, "SELECT arbiter.publish('s', '2')")
    assert sql(restored, EVENTS) == [("message", "1"), ("message", "2")]
    anyone = "SELECT has_function_privilege('public', 'arbiter.publish'::regproc, 'EXECUTE')"
    assert sql(restored, anyone) == [(False,)]
