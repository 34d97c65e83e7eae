import contextlib

import psycopg2
import pytest

from arbiter import Arbiter, create_app
from tests.support.fronts import pgbouncer
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def started(url):
    app = create_app({"DATABASE_URL": url}, arbiter := Arbiter())
    try:
        app.test_client().get("/readyz")
        yield app.extensions["arbiter"].runtime.listener
    finally:
        arbiter.shutdown()


def test_no_listen_is_left_on_a_transaction_poolers_connections(database, caplog, monkeypatch):
    monkeypatch.setattr("arbiter.live.listener.LISTEN_AGAIN_SECONDS", 0.01)
    with (
        pgbouncer(database) as pooled,
        started(pooled) as listener,
        contextlib.ExitStack() as stack,
    ):
        until(lambda: "NOTIFY does not arrive" in caplog.text)
        for _ in range(12):  # Each keeps its transaction open, and so gets another of the pool's.
            cursor = stack.enter_context(contextlib.closing(psycopg2.connect(pooled))).cursor()
            cursor.execute("SELECT pg_listening_channels()")
            assert cursor.fetchall() == []
        assert not listener.listening


def test_it_listens_through_a_pooler_in_session_mode(database):
    with pgbouncer(database, "session") as pooled, started(pooled) as listener:
        until(lambda: listener.listening)
