import contextlib
import os
import signal
import socket
import time

import httpx
import pytest

from tests.support.dialects import AgentRun
from tests.support.postgres import sql
from tests.support.runs import INTERRUPTED
from tests.support.server import Server
from tests.support.sse import text_of
from tests.support.waiting import until


def start(api, message="", agent="waiter"):
    with api.orchestrate(message, agent) as stream:
        return f"/v1/requests/{stream.take(3)[0].json['request_id']}"


def counted(upto):
    return "".join(f"{n} " for n in range(upto))


@pytest.mark.parametrize(("number", "lease"), [(signal.SIGKILL, None), (signal.SIGSTOP, 3)])
def test_a_dead_or_frozen_workers_run_ends_and_the_survivors_goes_on(serve, number, lease):
    doomed, survivor = serve(ARBITER_LEASE_SECONDS=lease), serve()
    api = survivor.api()
    lost, living = start(doomed.client(api.key), "2000", "counter"), start(api)
    stream = api.follow(f"{lost}/events")
    began = time.monotonic()
    os.killpg(doomed.process.pid, number)  # The master too, so only the lease can tell.
    done = list(stream)[-1]
    assert time.monotonic() - began < 15
    assert (done.event, done.json["ok"], done.json["error"]) == ("done", False, INTERRUPTED)
    if number == signal.SIGSTOP:
        os.killpg(doomed.process.pid, signal.SIGCONT)
        until(lambda: "lost its lease" in doomed.log)
        assert list(doomed.client(api.key).orchestrate("again"))[-1].json["ok"]
    assert api.get(lost).json()["request"]["last_seq"] == int(done.id)
    assert api.get(living).json()["request"]["state"] == "running"


def test_after_everything_is_killed_the_first_request_finds_the_run_failed(serve):
    server = serve(2, ARBITER_LEASE_SECONDS=600)
    api = server.api()
    home, outside = start(api), AgentRun(api)
    server.kill()
    server.ready_path = "/healthz"
    server.start()
    request = api.get(home).json()["request"]
    assert (request["state"], request["error_message"]) == ("failed", INTERRUPTED)
    frames = list(api.follow(f"{home}/events"))
    assert text_of(frames) and frames[-1].json["ok"] is False
    outside.write("its producer is still alive")


def test_term_lets_a_short_run_finish_and_fails_a_long_one(serve):
    server, other = serve(flags=["--graceful-timeout", "8", "-k", "gevent"]), serve()
    api = server.api()
    short, long = start(api, "50", "counter"), start(api)
    with socket.create_connection(("127.0.0.1", server.port)) as stalled_upload:
        head = f"POST /v1/requests HTTP/1.1\r\nHost: x\r\nAuthorization: {api.key}\r\n"
        stalled_upload.sendall(f"{head}Content-Length: 9\r\n\r\n".encode())
        api.get("/healthz")
        assert server.stop() == 0
    api = other.client(api.key)
    assert list(api.follow(f"{short}/events"))[-1].json["content"] == counted(50)
    assert api.get(long).json()["request"]["error_message"] == INTERRUPTED


@pytest.mark.parametrize("steps", ["term(); ours(server, worker)", "ours(server, worker); term()"])
def test_a_worker_that_is_told_to_leave_while_it_boots_leaves(serve, tmp_path, steps):
    (config := tmp_path / "gunicorn.conf.py").write_text(
        "import signal\n"
        "from arbiter.server.config import *\n"
        "ours, term = post_fork, lambda: signal.raise_signal(signal.SIGTERM)\n"
        f"def post_fork(server, worker):\n    if worker.age == 1: {steps}\n"
    )
    log = serve(flags=["-c", config]).log
    assert (log.count("Booting worker"), log.count("Worker exiting")) == (2, 1)


def test_a_run_outlasts_an_outage_longer_than_its_lease(serve, own_cluster):
    server = serve(2, own_cluster.new_database(), ARBITER_LEASE_SECONDS=3)
    api = server.api()
    run = AgentRun(api)
    stream = api.orchestrate("120", "counter")
    frames = stream.take(5)
    own_cluster.stop()
    refused = api.post(run.path, json=run.body("x"))
    assert refused.status_code == 503 and refused.headers["Retry-After"]
    assert (api.get("/healthz").status_code, api.get("/readyz").status_code) == (200, 503)
    time.sleep(4)
    own_cluster.start()
    frames += stream
    assert text_of(frames) == counted(120) and frames[-1].json["ok"]
    run.write("again")


def test_a_worker_born_during_an_outage_waits_for_the_database(serve, own_cluster):
    server = serve(1, own_cluster.new_database())
    api = server.api()
    own_cluster.stop()
    os.kill(server.worker_pids[0], signal.SIGKILL)
    until(lambda: "Waiting for the database" in server.log)
    assert api.orchestrate("hi").status == 503
    own_cluster.start()
    assert list(api.orchestrate("hi"))[-1].json["ok"]


def test_a_commit_whose_answer_is_lost_is_stored_once(serve, proxy):
    api = serve(DATABASE_URL=proxy.url).api()
    run, key = AgentRun(api), {"Idempotency-Key": "k"}
    proxy.answers_to_lose = 1
    run.write("a", headers=key, status=503)
    assert run.write("a", headers=key) == {"first_seq": 2, "last_seq": 2}

    stream = api.orchestrate("30", "counter")
    frames = stream.take(3)
    proxy.answers_to_lose = 2
    assert text_of(frames + list(stream)) == counted(30) and proxy.answers_to_lose == 0

    proxy.answers_to_lose = 1  # The run exists, and its worker does not know.
    assert api.orchestrate("hi", headers=key).status == 503
    assert list(api.orchestrate("hi", headers=key))[-1].json["error"] == INTERRUPTED


@pytest.mark.parametrize("fault", ["killed", "silent"])
def test_a_reader_gets_the_rest_after_the_listener_is_cut(serve, database, proxy, fault):
    reading, writing = serve(ARBITER_LISTEN_URL=proxy.url), serve()
    run = AgentRun(writing.api())
    until(lambda: reading.probe()["listening"])
    stream = run.follow(via=reading.client(run.api.key))
    stream.one()
    if fault == "silent":
        proxy.silence()
    else:
        listeners = "application_name = 'arbiter listener' AND datname = current_database()"
        sql(database, f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {listeners}")
    run.write("a")
    run.finish()
    assert [frame.event for frame in stream] == ["note", "done"]
    until(lambda: "LISTEN was cut" in reading.log and reading.probe()["listening"])
    until(lambda: run.api.metrics()["arbiter_listener_reconnects_total"] >= 1)


@pytest.fixture(scope="module", params=["HUP", "max_requests"])
def retiring(request, cluster):
    limit = ["--max-requests", "40"] * (request.param == "max_requests")
    flags = ["--graceful-timeout", "120", "--preload", *limit]
    with contextlib.closing(Server(cluster.new_database(), flags=flags)) as server:
        yield server.start(), request.param


def test_a_retiring_worker_sends_its_readers_on_at_once(retiring, dialect_type):
    server, how = retiring
    dialect, [old] = dialect_type(server.api()), server.worker_pids
    dialect.write("a")
    stream = dialect.follow()
    last_id = next(dialect.frames(stream)).id
    with dialect.api.socket("/healthz") as idle:
        idle.recv(1000)
        if how == "HUP":
            server.process.send_signal(signal.SIGHUP)
        else:
            for _ in range(40):
                httpx.get(f"{server.url}/healthz", timeout=30, verify=False)
        assert 100 <= int(list(stream.frames)[-1].retry) <= 1000
        until(lambda: old not in server.worker_pids, 15)
    dialect.write("b")
    with dialect.follow(last_id) as resumed:
        assert dialect.read(resumed, 1) == ["b"]
