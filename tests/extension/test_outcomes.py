"""An event follows what really became of its transaction, on whichever database that was."""

import contextlib
import os
import signal
import sqlite3
import subprocess
import sys
import threading

import httpx
import pytest
import sqlalchemy as sa

from arbiter.errors import Unavailable
from tests.support.host import stored
from tests.support.postgres import sql
from tests.support.server import ROOT, Server, environment
from tests.support.waiting import until

PLACES = ["ours", "ours on psycopg", "another Postgres", "SQLite", "captured"]


@pytest.fixture(params=PLACES)
def host(request, hosts, cluster, database, tmp_path):
    place = request.param
    url = {"another Postgres": cluster.new_database, "SQLite": lambda: f"sqlite:///{tmp_path}/db"}
    own = url.get(place, lambda: database)()
    separate = {"ARBITER_DATABASE_URL": database} if own != database else {}
    host = hosts(own, "psycopg" if "psycopg" in place else "psycopg2", **separate)
    host.arbiter.init_app(host.app, host.db)
    captures = host.arbiter.capture() if place == "captured" else contextlib.nullcontext()
    with host.app.app_context(), captures:
        host.db.create_all()
        yield host


def fail(session):
    """On Postgres any error dooms the transaction. On SQLite this one rolls it back."""
    verb = "INSERT OR ROLLBACK" if session.get_bind().name == "sqlite" else "INSERT"
    with pytest.raises(sa.exc.IntegrityError):
        session.execute(sa.text(f"{verb} INTO orders (id) VALUES (1)"))


def say(*statements):
    return lambda session: [session.execute(sa.text(each)) for each in statements]


ENDINGS = {
    "a failed statement": fail,
    "ROLLBACK": say("ROLLBACK"),
    "COMMIT": say("COMMIT"),
    "ROLLBACK TO": say("/* by hand */ rollback to savepoint Early"),
    "a later savepoint": say("SAVEPOINT late", "ROLLBACK TO late", "RELEASE late"),
    "RELEASE": say("RELEASE SAVEPOINT early"),
    "the proxy's rollback": lambda session: session.connection().connection.rollback(),
    "the proxy's commit": lambda session: session.connection().connection.commit(),
    "the driver's rollback": lambda s: s.connection().connection.dbapi_connection.rollback(),
}


def test_there_is_an_event_exactly_if_there_is_a_row(host):
    session, rows = host.db.session, {}
    for number, (name, end) in enumerate(ENDINGS.items()):
        say("DELETE FROM orders", "SAVEPOINT early", "INSERT INTO orders (id) VALUES (1)")(session)
        host.arbiter.publish(f"s{number}", 1, session=session)
        end(session)
        session.commit()
        rows[name] = session.execute(sa.delete(host.Order)).rowcount
        session.commit()
        assert len(host.arbiter.read(f"s{number}")) == rows[name], name
    assert sorted(set(rows.values())) == [0, 1]


@pytest.mark.parametrize("migrated", [True, False], ids=["another app's", "a plain one"])
def test_a_second_binds_event_goes_to_our_streams_after_its_commit(
    hosts, cluster, database, migrated
):
    other = cluster.new_database("migrated" if migrated else "template0")
    binds = {"other": other, "twin": database.replace("127.0.0.1", "localhost")}
    binds = {name: url.replace(":", "+psycopg2:", 1) for name, url in binds.items()}
    host = hosts(database, SQLALCHEMY_BINDS=binds)
    host.arbiter.init_app(host.app, host.db)
    with host.app.app_context():
        for name in binds:
            with host.db.engines[name].begin() as connection:
                host.arbiter.publish(name, 1, session=connection)
                own_id = connection.scalar(sa.text("SELECT pg_current_xact_id()::text"))
            written_by = "SELECT max(xmin::text::bigint)::text FROM arbiter.events"
            assert stored(host, name) == [1]
            assert (sql(database, written_by) == [(own_id,)]) is (name == "twin")
            host.db.engines[name].dispose()
    assert not migrated or sql(other, "SELECT FROM arbiter.events") == []


@pytest.mark.parametrize("host", ["SQLite"], indirect=True)
def test_a_commit_after_a_shutdown_saves_no_row_without_its_event(host):
    host.db.session.add(host.Order(id=1))
    host.arbiter.publish("s", 1, session=host.db.session)
    host.arbiter.shutdown()
    with pytest.raises(Unavailable, match="nothing was committed"):
        host.db.session.commit()
    host.db.session.rollback()
    assert host.db.session.query(host.Order).count() == 0


SHOP = "tests.support.sqlite_shop"


def orders_and_events(database, path):
    with contextlib.closing(sqlite3.connect(path)) as shop:
        orders = [order for (order,) in shop.execute("SELECT id FROM orders ORDER BY id")]
    return orders, sorted(int(data) for (data,) in sql(database, "SELECT data FROM arbiter.events"))


@pytest.mark.slow
@pytest.mark.parametrize("flask_run", [False, True], ids=["gunicorn", "flask run"])
def test_ctrl_c_does_not_fall_between_a_row_and_its_event(database, tmp_path, flask_run):
    def post():
        with contextlib.suppress(httpx.TransportError):
            httpx.post(f"{server.url}/orders", verify=False)

    settings = {"SHOP": tmp_path / "shop", "ARBITER_DATABASE_URL": database}
    server = Server(None, 1, f"{SHOP}:app", flask_run=flask_run, **settings)
    with contextlib.closing(server.start()):
        (posting := threading.Thread(target=post)).start()
        until(lambda: orders_and_events(database, settings["SHOP"])[0])
        os.killpg(server.process.pid, signal.SIGINT)
        server.process.wait(20)
        posting.join()
    assert orders_and_events(database, settings["SHOP"]) == ([1], [1])


@pytest.mark.slow
def test_ctrl_c_in_a_script_waits_for_the_event(database, tmp_path):
    env = environment(SHOP=tmp_path / "shop", ARBITER_DATABASE_URL=database)
    with subprocess.Popen([sys.executable, "-m", SHOP], cwd=ROOT, env=env) as script:
        sleeping = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        until(lambda: sql(database, sleeping), 60)
        script.send_signal(signal.SIGINT)
        assert script.wait(20) == -signal.SIGINT
    assert orders_and_events(database, tmp_path / "shop") == ([1], [1])
