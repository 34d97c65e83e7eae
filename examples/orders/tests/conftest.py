"""Each test's rows are rolled back, and its events stay in memory. No server is needed."""

import os
from uuid import uuid4

import pytest
import sqlalchemy as sa
from shop import create_app, exports
from shop.extensions import arbiter, db


@pytest.fixture(scope="session")
def app():
    app = create_app(
        TESTING=True,
        SECRET_KEY="test",
        WTF_CSRF_ENABLED=False,
        SQLALCHEMY_DATABASE_URI=os.environ.get("TEST_DATABASE_URL", "sqlite://"),
    )
    with app.app_context():
        if db.engine.name == "sqlite":  # Its driver begins a transaction too late for savepoints.
            sa.event.listen(db.engine, "begin", lambda each: each.exec_driver_sql("BEGIN"))
        db.session.configure(join_transaction_mode="create_savepoint")
        db.create_all()
    return app


@pytest.fixture(autouse=True)
def roll_back(app, monkeypatch):
    """Each session joins one transaction, so its commit only releases a savepoint."""
    with app.app_context():
        engines = db.engines
    with engines[None].connect() as connection, connection.begin() as transaction:
        monkeypatch.setitem(engines, None, connection)
        yield
        transaction.rollback()


@pytest.fixture(autouse=True)
def published():
    with arbiter.capture() as published:
        yield published


@pytest.fixture
def log_in(app):
    def log_in(name):
        client = app.test_client()
        client.post("/login", data={"name": name, "password": "secret"})
        return client

    return log_in


@pytest.fixture
def client(log_in):
    return log_in("buyer")


@pytest.fixture
def order(client):
    """Posts an order as the page does, with a new idempotency key unless one is given."""
    return lambda item, key=None: client.post("/orders", data={"item": item, "key": key or uuid4()})


@pytest.fixture(autouse=True)
def run_task(monkeypatch):
    """Stands in for the broker and the worker: a task waits until the test calls this."""
    queue = []
    monkeypatch.setattr(exports.export_orders, "delay", queue.append)
    monkeypatch.setattr(exports, "send_to_accounting", lambda order: None)
    return lambda: exports.export_orders(queue.pop(0))
