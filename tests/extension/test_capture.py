"""Testing a host with no Postgres: its own database is SQLite, and ours cannot be reached."""

import contextlib

import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session


@pytest.fixture
def host(hosts, tmp_path):
    host = hosts(f"sqlite:///{tmp_path}/app.db", ARBITER_DATABASE_URL="postgresql://127.0.0.1:1/no")
    host.arbiter.init_app(host.app, host.db)
    with host.app.app_context():
        # Python's SQLite driver begins transactions too late for savepoints.
        sa.event.listen(host.db.engine, "begin", lambda each: each.exec_driver_sql("BEGIN"))
        host.db.create_all()
        yield host


@pytest.fixture(params=["plain", "create_savepoint", "rollback_only"])
def session(request, host):
    """Also as the usual fixtures make it, inside a transaction that is rolled back."""
    with contextlib.ExitStack() as stack:
        if request.param == "plain":
            yield host.db.session
        else:
            connection = stack.enter_context(host.db.engine.connect())
            connection.begin()
            yield stack.enter_context(Session(connection, join_transaction_mode=request.param))


def test_an_event_appears_when_its_session_commits(host, session):
    arbiter = host.arbiter
    sa.event.listen(
        host.Order, "after_insert", lambda _, on, row: arbiter.publish("s", row.id, session=on)
    )
    with arbiter.capture() as published:
        arbiter.publish("orders", {"id": 7}, "created", session=session)
        with session.begin_nested():
            session.add(host.Order(id=1))
        with session.begin_nested() as savepoint:
            arbiter.publish("s", "undone", session=session)
            savepoint.rollback()
        assert published == []
        session.commit()
        arbiter.publish("s", "rolled back", session=session)
        session.rollback()
        session.commit()
        arbiter.publish("s", 2, tenant="acme")
        arbiter.disconnect("user:7")
    assert [(each.tenant, each.stream, each.type, each.data) for each in published] == [
        ("default", "orders", "created", {"id": 7}),
        ("default", "s", "message", 1),
        ("acme", "s", "message", 2),
    ]


def test_nothing_outlasts_a_capture(host):
    with host.arbiter.capture() as first:
        host.arbiter.publish("s", 1)
        host.arbiter.publish("s", 2, session=host.db.session)
    with host.arbiter.capture() as second:
        host.db.session.commit()
        assert host.arbiter.read("s") == []
    assert (len(first), second) == (1, [])
    with pytest.raises(Exception, match="unavailable"):
        host.arbiter.publish("s", 3)
