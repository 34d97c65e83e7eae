"""An agent that has read `db.session` does not keep a pooled connection for its whole answer."""

import asyncio

import pytest
import sqlalchemy as sa

from tests.support.postgres import sql

FUNCTIONS = """
CREATE FUNCTION use_tenant(name text) RETURNS text LANGUAGE sql
AS $$ SELECT set_config('app.tenant', name, true) $$;
CREATE VIEW locking AS SELECT pg_advisory_xact_lock(7)::text;
"""


@pytest.fixture
def host(database, hosts):
    host = hosts(database)
    host.arbiter.init_app(host.app, host.db)
    with host.app.app_context():
        host.db.create_all()
        sql(database, "INSERT INTO orders VALUES (1, 'tea')")
        sql(database, FUNCTIONS)
        yield host


def answer(host, name, before):
    """How many connections are held after the first yield, and the note of the order."""

    @host.arbiter.agent(name)
    def agent(run):
        order = host.db.session.get(host.Order, 1)
        kept = before(host, host.db.session, order)
        yield "Held: "
        note = order.note
        yield f"{host.db.engine.pool.checkedout()} {note}"
        del kept

    return host.arbiter.result(host.arbiter.start(name, "")).text


def test_a_session_that_has_only_read_lets_go_and_keeps_what_it_loaded(host, caplog):
    assert answer(host, "reader", lambda *_: None) == "Held: 0 tea"
    assert "pooled" not in caplog.text


def test_async_agents_that_wake_together_do_not_empty_the_pool(host):
    everyone = asyncio.Barrier(10)

    @host.arbiter.agent("together")
    async def together(run):
        await everyone.wait()
        host.db.session.get(host.Order, 1)
        held = host.db.engine.pool.checkedout()
        await everyone.wait()
        yield str(held)

    runs = [host.arbiter.start("together", "") for _ in range(everyone.parties)]
    assert {host.arbiter.result(each).text for each in runs} == {"1"}


def run(statement, **options):
    return lambda host, session, order: session.execute(
        sa.text(statement).execution_options(**options)
    )


UNSAFE = {
    "changed": lambda host, session, order: session.add(host.Order(id=2)),
    "written": run("DELETE FROM orders"),
    "locked": run("SELECT 1 FROM orders FOR SHARE"),
    "set": run("SET LOCAL app.tenant = 'a'"),
    "function": run("SELECT lo_create(0)"),
    "tenant": run("SELECT use_tenant('acme')"),
    "view": run("SELECT * FROM locking"),
    "second": run("SELECT 1; SET LOCAL app.tenant = 'a'"),
    "option": lambda host, session, order: session.connection().execution_options(
        schema_translate_map={"tenant": "acme"}
    ),
    "cursor": run("SELECT * FROM orders", stream_results=True),
    "savepoint": lambda host, session, order: session.begin_nested(),
    "published": lambda host, session, order: host.arbiter.publish("s", 1, session=session),
}


@pytest.mark.parametrize("case", UNSAFE)
def test_any_other_transaction_is_left_alone_with_one_warning(host, caplog, case):
    assert [answer(host, case, UNSAFE[case]) for _ in range(2)] == ["Held: 1 tea"] * 2
    assert caplog.text.count(f"Agent {case!r} yields while db.session") == 1
    assert sql(host.url, "SELECT * FROM orders") == [(1, "tea")] and host.arbiter.read("s") == []
