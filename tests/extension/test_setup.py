"""Setting up on an app, living beside its extensions, and letting go again."""

import gc
import threading

import psutil
import pytest
import sqlalchemy as sa
from flask import Flask, abort
from flask_sqlalchemy import SQLAlchemy
from flask_wtf import CSRFProtect

from arbiter import Arbiter, ArbiterError
from arbiter.testing import read_events
from tests.support.host import make_host, stored
from tests.support.postgres import new_key, sql
from tests.support.server import Server
from tests.support.waiting import until


@pytest.mark.slow
@pytest.mark.parametrize(("count", "ending"), [(100, "shut down"), (5, "dropped")])
@pytest.mark.long
def test_apps_leave_no_thread_or_connection(cluster, count, ending):
    database, arbiter = cluster.new_database(), Arbiter()
    gc.collect()
    threads, descriptors = set(threading.enumerate()), psutil.Process().num_fds()
    for number in range(count):
        app = Flask("host")
        app.config["DATABASE_URL"] = database
        arbiter.init_app(app)
        app.add_url_rule("/feed", "feed", lambda: arbiter.stream("s", reader="me"))
        with app.app_context():
            arbiter.publish("s", number)
        response = app.test_client().get("/feed")
        assert read_events(response)[-1].data == number
        if ending == "shut down":
            arbiter.shutdown(app)
            assert b"data" not in response.get_data()  # It has ended.
    del app, response
    until(lambda: gc.collect() >= 0 and set(threading.enumerate()) <= threads, 5)
    # What a thread held until its end is only freed by a collection after that.
    until(lambda: gc.collect() >= 0 and psutil.Process().num_fds() <= descriptors, 5)
    assert sql(database, "SELECT FROM arbiter.workers WHERE pid > 0") == []
    cluster.sql(f"DROP DATABASE {database.rpartition('/')[2]}")


def test_an_app_works_again_after_a_shutdown(host):
    host.arbiter.publish("s", 1)
    host.arbiter.shutdown()
    assert host.arbiter.publish("s", 2) == 2


@pytest.mark.parametrize("own", ["sqlite", "postgres"])
def test_on_another_database_an_event_follows_the_commit(hosts, cluster, database, own, caplog):
    url = "sqlite://" if own == "sqlite" else cluster.new_database("template0")
    host = hosts(url, ARBITER_DATABASE_URL=database, DATABASE_URL="mysql://the/hosts")
    host.arbiter.init_app(host.app, host.db)
    host.url = database
    with host.app.app_context():
        session = host.db.session
        host.arbiter.publish("s", 0, session=session)
        session.rollback()
        host.arbiter.publish("s", 1, session=session)
        assert stored(host) == []
        session.commit()
        assert stored(host) == [1]
        host.arbiter.close("closed")
        host.arbiter.publish("closed", 2, session=session)
        session.commit()
    assert "were not published: the stream 'closed' is closed" in caplog.text


def test_naming_the_hosts_own_database_keeps_the_event_in_its_transaction(hosts, database):
    host = hosts(database, ARBITER_DATABASE_URL=database)
    host.arbiter.init_app(host.app, host.db)
    host.arbiter.close("s")
    with host.app.app_context(), pytest.raises(ArbiterError, match="is closed"):
        host.arbiter.publish("s", 1, session=host.db.session)
        host.db.session.commit()


def test_with_sqlite_and_no_setting_it_uses_the_embedded_postgres():
    host = make_host("sqlite://", DATABASE_URL="sqlite://")
    host.arbiter.init_app(host.app, host.db)
    assert host.app.extensions["arbiter"].address is None


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda app, db: Arbiter().init_app(app, "/arbiter"), "not a str"),
        (lambda app, db: Arbiter(app, db.session), "not a scoped_session"),
        (lambda app, db: Arbiter().init_app(app, db, "arbiter"), "as in '/arbiter'"),
        (lambda app, db: Arbiter(Flask("other"), SQLAlchemy()), "call db.init_app"),
    ],
)
def test_a_mistake_shows_at_init_app(mistake, cause):
    host = make_host("postgresql://nowhere")
    with pytest.raises(ArbiterError, match=cause):
        mistake(host.app, host.db)


def test_another_kind_of_database_is_told_the_setting(monkeypatch):
    host = make_host("sqlite://")
    monkeypatch.setattr(sa.Engine, "name", "mysql")
    with pytest.raises(ArbiterError, match=r"needs Postgres.*is mysql.*ARBITER_DATABASE_URL"):
        host.arbiter.init_app(host.app, host.db)


def test_what_will_not_work_as_meant_is_logged_at_init_app(caplog):
    options = {"isolation_level": "AUTOCOMMIT"}
    host = make_host("postgresql://x", SQLALCHEMY_ENGINE_OPTIONS=options, ARBITER_DATABASE_URI="x")
    host.arbiter.init_app(host.app, host.db)
    assert "did you mean ARBITER_DATABASE_URL" in caplog.text and "will be refused" in caplog.text


@pytest.mark.parametrize("exempt", [False, True])
def test_flask_wtfs_refusal_keeps_its_reason_until_we_are_exempt(host, exempt):
    host.app.secret_key = "s"
    csrf = CSRFProtect(host.app)
    for blueprint in host.arbiter.blueprints * exempt:
        csrf.exempt(blueprint)
    auth = {"Authorization": new_key(host.url)}
    answer = host.app.test_client().post(
        "/events/v1/streams/s/events", json={"data": 1}, headers=auth
    )
    assert (
        answer.status_code == 201
        if exempt
        else answer.json["detail"] == "The CSRF token is missing."
    )


def test_any_refusal_of_a_hosts_hook_keeps_its_reason(host):
    class Banned(Exception):
        pass

    def ban():
        raise Banned

    hooks = [lambda: abort(429, "Slow down", retry_after=7), ban]
    host.app.before_request(lambda: hooks.pop(0)())
    host.app.register_error_handler(Banned, lambda _: ("banned", 403))
    limited, banned = (host.app.test_client().get("/events/v1/requests") for _ in range(2))
    assert (limited.json, limited.headers["Retry-After"]) == ({"error": "Slow down"}, "7")
    assert (banned.status_code, banned.text) == (403, "banned")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "mend"),
    [
        ("gunicorn -c /dev/null -b {} wsgi:app", "in gunicorn.conf.py"),
        ("gunicorn -c /dev/null -b {} tests.support.patching_app:app", "in gunicorn.conf.py"),
        ("gunicorn -c /dev/null -k gthread --threads 4 -b {} wsgi:app", "leave out `-k`"),
        ("waitress --listen {} wsgi:app", "waitress runs without gevent"),
        ("gunicorn -c /dev/null -k gevent -b {} wsgi:app", ""),
    ],
)
def test_the_wrong_server_says_so_once_and_the_right_one_never(database, command, mend):
    server = Server(database, 0)
    server.command[2:] = command.format(f"127.0.0.1:{server.port}").split()
    try:
        api = server.start().api()
        for _ in range(2):
            assert list(api.orchestrate("hi", "echo"))[-1].event == "done"
        assert server.log.count("WARNING in servers") == bool(mend) and mend in server.log
    finally:
        server.close()
