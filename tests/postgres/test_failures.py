import contextlib

import psycopg2
import pytest

from arbiter.concurrency import failures
from arbiter.errors import Unavailable
from arbiter.postgres.connections import describe, parse_url
from arbiter.postgres.database import Database
from tests.support.postgres import sql, sql_session
from tests.support.waiting import free_port


def test_a_failure_to_connect_is_logged_once_in_a_while_with_the_setting_that_helps(
    cluster, caplog, monkeypatch
):
    def fail(url):
        with contextlib.closing(Database(parse_url(url), 1, 10)) as db:
            for _ in range(3):
                with pytest.raises(Unavailable):
                    db.query("SELECT 1")
        return [line for line in caplog.messages if line.startswith("Cannot connect")]

    [refused] = fail(f"postgresql://me:hunter2@127.0.0.1:{free_port()}/db")
    assert "Connection refused" in refused and "ARBITER_" not in refused

    cluster.sql("CREATE ROLE limited LOGIN CONNECTION LIMIT 1")
    url = cluster.url().replace("postgres@", "limited:hunter2@")
    with sql_session(url):
        [_, limit] = fail(url)
        assert 'too many connections for role "limited"' in limit
        assert "ARBITER_MAX_CONNECTIONS" in limit and "hunter2" not in caplog.text
        monkeypatch.setattr(failures, "LOG_EVERY_SECONDS", 0)
        assert fail(url)[2:] == [limit] * 3


@pytest.mark.parametrize(("state", "shown"), [("53100", True), ("23505", False)])
def test_only_a_system_errors_detail_is_described(database, state, shown):
    with pytest.raises(psycopg2.Error) as raised:
        sql(database, f"DO $$ BEGIN RAISE 'no' USING DETAIL = 'why', ERRCODE = '{state}'; END $$")
    assert describe(raised.value) == "no" + " DETAIL: why" * shown
