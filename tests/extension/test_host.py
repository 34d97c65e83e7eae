"""Arbiter inside a host app, in this process: threads, and Flask's test client."""

import io
import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import flask_migrate
import pytest
import sqlalchemy as sa
from flask import Flask, abort, current_app, request
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import Session

from arbiter import Arbiter, ArbiterError
from tests.support.postgres import new_key, sql
from tests.support.server import ROOT, environment
from tests.support.sse import parse, text_of


def make_host(url):
    app = Flask("host")
    app.config["SQLALCHEMY_DATABASE_URI"] = url.replace("://", "+psycopg2://")
    db = SQLAlchemy(app)

    class Order(db.Model):
        __tablename__ = "orders"
        id = sa.Column(sa.Integer, primary_key=True)
        note = sa.Column(sa.Text)

    app.add_url_rule("/page", "page", lambda: "the page")
    app.add_url_rule("/broken", "broken", lambda: abort(500))
    for status in (404, 405, 500):
        app.register_error_handler(status, lambda error: (f"our own {error.code}", error.code))
    return SimpleNamespace(app=app, db=db, Order=Order, arbiter=Arbiter(), url=url)


@pytest.fixture
def hosts():
    made = []
    yield lambda url: made.append(make_host(url)) or made[-1]
    for host in made:
        if "arbiter" in host.app.extensions:
            host.app.extensions["arbiter"].runtime.stop()
        with host.app.app_context():
            host.db.engine.dispose()


@pytest.fixture
def host(hosts, database):
    host = hosts(database)
    host.arbiter.init_app(host.app, host.db, url_prefix="/events")

    @host.app.get("/feed/<name>")
    def feed(name):
        host.db.session.execute(sa.text("SELECT 1"))  # As a login would.
        return host.arbiter.stream(name)

    host.app.add_url_rule("/run/<request_id>", "run", host.arbiter.stream_run)
    with host.app.app_context():
        host.db.create_all()
    return host


@pytest.fixture
def session(host):
    with host.app.app_context():
        yield host.db.session


def stored(host, name="s"):
    rows = "SELECT data FROM arbiter.events JOIN arbiter.streams ON id = stream_id WHERE name = %s"
    return [int(data) for (data,) in sql(host.url, f"{rows} ORDER BY seq", [name])]


def test_only_what_commits_reaches_a_reader(host, session):
    def publish(number):
        host.arbiter.publish("s", number, session=session)

    response = host.app.test_client().get("/feed/s")
    frames = (frame for frame in parse(response.response) if frame.data)
    publish(-1)
    session.rollback()
    with session.begin_nested() as first:  # It is older than the transaction's first publish.
        publish(-2)
        first.rollback()
    publish(1)
    with session.begin_nested() as outer:
        with session.begin_nested():
            publish(-3)
        outer.rollback()
    with pytest.raises(sa.exc.IntegrityError), session.begin_nested():
        publish(-4)
        session.execute(sa.text("INSERT INTO orders VALUES (1), (1)"))
    with session.begin_nested():
        publish(2)
    assert stored(host) == []
    session.commit()
    publish(-5)
    session.close()
    assert host.arbiter.publish("s", 3) == 3
    assert [next(frames).json for _ in range(3)] == stored(host) == [1, 2, 3]
    response.close()


def test_a_publish_from_a_flush_hook_or_under_an_open_savepoint_is_kept(host, session):
    sa.event.listen(session(), "after_flush", lambda s, _: host.arbiter.publish("s", 2, session=s))
    with session.begin():
        session.begin_nested()
        host.arbiter.publish("s", 1, session=session)
        session.add(host.Order())
    assert stored(host) == [1, 2]


def test_the_row_and_the_event_fail_together(host, session):
    session.add_all([host.Order(id=1), host.Order(id=2)])
    session.commit()
    session.add(host.Order(id=1))
    with session.no_autoflush:
        host.arbiter.publish("s", 1, session=session)
    with pytest.raises(sa.exc.IntegrityError):
        session.commit()
    session.rollback()
    assert stored(host) == []

    host.arbiter.publish("closed", 1)
    host.arbiter.close("closed")
    session.add(host.Order(id=3))
    host.arbiter.publish("closed", 2, session=session)
    with pytest.raises(ArbiterError, match="is closed"):
        session.commit()
    session.rollback()
    session.add(host.Order(id=4))
    session.commit()
    assert sql(host.url, "SELECT id FROM orders ORDER BY id") == [(1,), (2,), (4,)]


def test_opposite_orders_do_not_deadlock(host):
    together = threading.Barrier(2, timeout=20)

    def work(direction):
        for n in range(40):
            with host.app.app_context():
                for name in [f"a{n % 20}", f"b{n % 20}"][::direction]:
                    host.arbiter.publish(name, n, session=host.db.session)
                together.wait()
                host.db.session.commit()

    with ThreadPoolExecutor() as pool:
        list(pool.map(work, [1, -1]))
    assert stored(host, "a7") == stored(host, "b7") == [7, 7, 27, 27]


def test_a_long_transaction_holds_up_no_other_writer(host, session):
    host.arbiter.publish("s", 2, session=session)
    session.add(host.Order())
    session.flush()
    assert host.arbiter.publish("s", 1) == 1
    session.commit()
    assert stored(host) == [1, 2]


def test_a_stream_holds_none_of_the_hosts_connections(host):
    host.arbiter.publish("s", 1)
    with host.app.test_client().get("/feed/s") as response:
        assert next(parse(response.response)).json == 1
        with host.app.app_context():
            assert host.db.engine.pool.checkedout() == 0
    assert host.app.extensions["arbiter"].runtime.ticker.readers == []


def test_an_agent_runs_in_an_app_context_and_for_its_tenant_alone(host):
    @host.arbiter.agent("reviewer")
    def reviewer(run):
        yield f"{current_app.name} {host.db.session.query(host.Order).count()} {run.message}"

    client = host.app.test_client()
    answer = client.get(f"/run/{host.arbiter.start('reviewer', 'hi')}")
    assert text_of(frame for frame in parse(answer.response)) == "host 0 hi"
    foreign = host.arbiter.start("reviewer", "hi", tenant="other")
    assert client.get(f"/run/{foreign}?tenant=other").status_code == 404


def test_the_host_behaves_the_same_before_and_after(hosts, database, tmp_path):
    def behaviour(app):
        asked = [
            ("GET", "/page"),
            ("POST", "/page"),
            ("GET", "/"),
            ("GET", "/v1/no"),
            ("GET", "/broken"),
        ]
        answers = [app.test_client().open(path, method=method) for method, path in asked]
        answers.append(app.test_client().get("/healthz"))
        logs = logging.getLogger()
        return [(a.status, a.text, list(a.headers)) for a in answers], logs.level, logs.handlers[:]

    plain, host = hosts(database), hosts(database)
    host.arbiter.init_app(host.app, host.db)
    for each in (plain, host):
        each.app.add_url_rule("/healthz", "health", lambda: "the host's")
        flask_migrate.Migrate(each.app, each.db, directory=str(tmp_path / "migrations"))
    assert behaviour(host.app) == behaviour(plain.app)
    assert host.app.test_client().put("/v1/requests").json == {"error": "method not allowed"}


@pytest.mark.slow
def test_the_hosts_autogenerate_proposes_nothing_of_ours(cluster, tmp_path):
    (tmp_path / "app.py").write_text(
        f"""
from flask_migrate import Migrate
from tests.extension.test_host import make_host
host = make_host({cluster.new_database("template0")!r})
app = host.app
Migrate(app, host.db)
host.arbiter.init_app(app, host.db)"""
    )

    def flask(*arguments):
        command = [sys.executable, "-m", "flask", "--app", "app", *arguments]
        env = environment(PYTHONPATH=ROOT)
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    assert flask("arbiter", "keys", "create").startswith("atr_")
    for step in ("init", "migrate", "upgrade", "migrate"):
        flask("db", step)
    [revision] = (tmp_path / "migrations/versions").glob("*.py")
    assert revision.read_text().count("create_table") == 1 and "arbiter" not in revision.read_text()


def test_two_apps_in_one_process_stay_apart(hosts, cluster):
    arbiter, pair = Arbiter(), [hosts(cluster.new_database()) for _ in range(2)]
    for number, host in enumerate(pair):
        arbiter.init_app(host.app, host.db)
        with host.app.app_context():
            assert arbiter.publish("s", number) == 1
    assert [stored(host) for host in pair] == [[0], [1]]
    with pytest.raises(ArbiterError, match="context of an app"):
        arbiter.publish("s", 2)


def test_a_script_that_publishes_becomes_no_worker(host):
    assert host.arbiter.publish("s", 7) == 1
    assert sql(host.url, "SELECT count(*) FROM arbiter.workers") == [(0,)]


@pytest.mark.parametrize(
    "bad", [{"name": "a b"}, {"data": {1j}}, {"data": float("nan")}, {"tenant": "/"}]
)
def test_a_bad_publish_fails_at_the_call(host, session, bad):
    with pytest.raises(ArbiterError, match=next(iter(bad))):
        host.arbiter.publish(**{"name": "s", "data": 1} | bad, session=session)


def test_another_database_is_refused_at_start():
    app = Flask("host")
    app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite://"
    with pytest.raises(ArbiterError, match="needs Postgres"):
        Arbiter(app, SQLAlchemy(app))


def test_sessions_that_cannot_carry_an_event_are_refused_or_told_to_retry(host, session):
    with (
        Session(host.db.engine, twophase=True) as other,
        pytest.raises(ArbiterError, match="plain"),
    ):
        host.arbiter.publish("s", 0, session=other)
    host.arbiter.publish("s", 1)
    session.connection(execution_options={"isolation_level": "REPEATABLE READ"})
    session.query(host.Order).count()
    host.arbiter.publish("s", 2)
    host.arbiter.publish("s", 3, session=session)
    with pytest.raises(sa.exc.OperationalError) as failure:
        session.commit()
    assert failure.value.orig.pgcode == "40001"


@pytest.mark.parametrize(
    "look", [lambda: request.values, lambda: request.stream.read(5), lambda: request.get_data()]
)
@pytest.mark.parametrize("kind", ["curl -d", "curl -F"])
def test_a_body_that_a_hosts_hook_has_read_still_arrives_whole(host, look, kind):
    host.app.before_request(lambda: [look(), None][1])
    event = b'{"data": "a+b=%41&c"}'
    sent = {"data": event, "content_type": "application/x-www-form-urlencoded"}
    if kind == "curl -F":
        sent = {"data": {"file": (io.BytesIO(event), "events.json")}}
    client, auth = host.app.test_client(), {"Authorization": new_key(host.url)}
    assert client.post("/events/v1/streams/s/events", headers=auth, **sent).status_code == 201
    [stored] = client.get("/events/v1/streams/s/events", headers=auth).json["events"]
    assert stored["data"] == "a+b=%41&c"
