"""Arbiter inside a host app, in this process: threads, and Flask's test client."""

import io
import logging
import subprocess
import sys

import flask_migrate
import pytest
from flask import current_app, request

from arbiter import Arbiter, ArbiterError
from tests.support.host import stored
from tests.support.postgres import new_key, sql
from tests.support.server import ROOT, environment
from tests.support.sse import parse, text_of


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
from tests.support.host import make_host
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


@pytest.mark.parametrize("reads", [False, True])
def test_a_streams_call_on_close_functions_run_once_and_in_order(host, reads):
    calls = []

    @host.app.get("/closing")
    def closing():
        response = host.arbiter.stream("s")
        response.call_on_close(lambda: calls.append(1))
        response.call_on_close(lambda: calls.append(2))
        return response

    with host.app.test_client().get("/closing") as response:
        if reads:
            next(iter(response.response))
        assert calls == []
    assert calls == [1, 2]
