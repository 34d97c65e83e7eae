"""`arbiter worker`, beside web servers that leave every run to it."""

import configparser
import contextlib
import os
import shlex
import signal
import subprocess
import sys

import pytest

from arbiter.cli.worker import worker as worker_command
from tests.support.postgres import sql
from tests.support.runs import (
    HOST,
    INTERRUPTED,
    Watched,
    await_notes,
    frozen,
    noted,
    release,
    workers,
)
from tests.support.server import ROOT, Server, cli, environment
from tests.support.waiting import until

pytestmark = pytest.mark.slow

LEASE_SECONDS = 2
#: The worker reads the same environment as the web servers.
SETTINGS = {"ARBITER_RUN_AGENTS": "false", "ARBITER_LEASE_SECONDS": LEASE_SECONDS}


@pytest.fixture(scope="module")
def server(cluster):
    with contextlib.closing(Server(cluster.new_database(), 1, HOST, **SETTINGS)) as server:
        yield server.start()


@pytest.fixture
def work(server):
    with workers(server.database, **SETTINGS) as work:
        yield work


class TestOneWorker:
    @pytest.fixture(scope="class")
    @classmethod
    def worker(cls, server):
        with workers(server.database, **SETTINGS) as work:
            yield work()

    def test_an_answer_outlives_the_restart_of_every_web_server(self, server, worker, api):
        run = Watched.start(api, "talker")
        assert run.next("called")["pid"] == worker.pid
        server.restart()
        run.next("text")
        release(api)
        run.assert_whole()
        assert run.all("resumed") == []

    @pytest.mark.parametrize("where", ["python", "c"])
    def test_an_agent_that_computes_for_longer_than_the_lease_completes(self, worker, api, where):
        done = Watched.start(api, "computes", where, data=LEASE_SECONDS * 2).done()
        assert (done["ok"], done["content"]) == (True, "begun ended")
        assert "lost its lease" not in worker.log

    def test_a_script_queues_a_run_and_waits_for_its_result(self, server, worker, api):
        script = f"""from tests.support.agent_host import arbiter
run = arbiter.start("talker", "hi", {{"user": 7}}, queue=True, tenant="{api.tenant}")
print(run, arbiter.result(run, tenant="{api.tenant}").state)"""
        release(api)
        env = environment(DATABASE_URL=server.database)  # So it could run agents itself.
        said = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=env, text=True)
        request_id, state = said.split()
        called = Watched(api, request_id).next("called")
        assert (state, called["pid"]) == ("completed", worker.pid)
        assert (called["message"], called["data"]) == ("hi", {"user": 7})

    def test_it_fires_schedules(self, worker, api):
        api.send_json(
            "/v1/schedules", {"schedule": "in 1 second", "message": "", "agent": "talker"}
        )
        [request] = until(lambda: api.get("/v1/requests").json()["requests"])
        run = Watched(api, request["request_id"])
        assert run.next("called")["pid"] == worker.pid
        run.cancel()

    def test_a_cancel_from_a_web_server_reaches_each_kind_of_agent(self, worker, api):
        runs = [Watched.start(api, agent) for agent in ("talker", "resumable-async", "listens")]
        for run in runs:
            run.next("text")
            run.cancel()
        await_notes(api, "finally", runs)

    def test_stopped_it_loses_its_lease_and_woken_it_works_again(self, worker, api):
        run = Watched.start(api, "talker")
        run.next("text")
        with frozen(worker.pid):
            assert run.done()["error"] == INTERRUPTED
        await_notes(api, "finally", [run])
        assert Watched.start(api, "echo", "again").done()["ok"]
        assert run.request["last_seq"] == int(run.frames[-1].id)


def test_on_term_it_claims_no_more_and_lets_its_runs_finish(work, api):
    worker = work(flask=True)
    run = Watched.start(api, "talker")
    run.next("text")
    os.kill(worker.pid, signal.SIGTERM)
    worker.await_log("Its 1 runs have 600 s")
    late = Watched.start(api, "echo", "late")
    release(api)
    run.assert_whole()
    assert worker.process.wait(20) == 0 and late.request["last_seq"] == 2
    late.cancel()


@pytest.mark.parametrize(
    ("flags", "number"), [(["--grace", "0.3"], signal.SIGTERM), ([], signal.SIGINT)]
)
def test_after_the_grace_or_at_int_it_fails_or_hands_over_its_runs(work, api, flags, number):
    worker = work(*flags)
    runs = plain, resumable = [Watched.start(api, each) for each in ("talker", "resumable-async")]
    for run in runs:
        run.next("text")
    before = api.metrics()["arbiter_run_handovers_total:left"]
    assert worker.stop(number) == 0 and "Traceback" not in worker.log
    assert plain.done()["error"] == INTERRUPTED
    assert noted(api, "finally") == sorted(run.id for run in runs)
    metrics = api.metrics()
    assert metrics["arbiter_run_handovers_total:left"] == before + 1
    assert metrics["arbiter_waiting_runs"] == 1
    resumable.cancel()


def test_waiting_runs_are_counted_and_can_be_cancelled_or_deleted(work, api):
    cancelled, deleted, kept = (Watched.start(api, "talker") for _ in range(3))
    assert api.metrics()["arbiter_waiting_runs"] == 3 and kept.request["state"] == "running"
    cancelled.cancel()
    assert api.delete(deleted.home).status_code == 204
    assert api.metrics()["arbiter_waiting_runs"] == 1
    release(api)
    work()
    kept.assert_whole()
    assert cancelled.done()["error"] == "canceled" and api.get(deleted.home).status_code == 404
    assert noted(api, "finally") == [kept.id] and api.metrics()["arbiter_waiting_runs"] == 0


def test_a_run_that_nobody_claims_fails_after_a_minute_of_uptime(server, api):
    def age(run, seconds):
        older = "UPDATE arbiter.streams SET updated_at = updated_at - %s WHERE name = %s"
        sql(server.database, older, [seconds * 1000, run.id])

    def set_uptime(seconds):
        since = "UPDATE arbiter.pulse SET unbroken_since = seen_at - %s"
        sql(server.database, since, [seconds * 1000])

    def has_failed(run):
        set_uptime(600)  # Each time, since a late renewal begins a new stretch.
        return run.request["state"] == "failed"

    old, young = Watched.start(api, "talker"), Watched.start(api, "talker")
    set_uptime(0)
    age(old, 61)
    age(young, 30)
    with api.follow("/v1/requests/" + (lapsing := _lapsing_run(api)) + "/events") as sweep:
        assert list(sweep)[-1].json["request_id"] == lapsing  # So a sweep has come by.
    assert old.request["state"] == "running"
    until(lambda: has_failed(old))
    assert old.done()["error"] == (
        "no worker claimed the request within 60 s; "
        "is an `arbiter worker` running that has the agent 'talker', and has it room?"
    )
    young.cancel()


def _lapsing_run(api):
    return api.send_json("/v1/requests", {"lease_seconds": 1})["request"]["request_id"]


@pytest.mark.parametrize(
    ("app", "problem"),
    [
        ("no_such_module:app", "Could not import 'no_such_module'"),
        ("plain:other", "Failed to find attribute 'other' in 'plain'"),
        ("plain:app", "the app 'plain' has not been given to Arbiter's init_app"),
    ],
)
def test_a_mistake_in_app_is_one_plain_error(tmp_path, monkeypatch, app, problem):
    (tmp_path / "plain.py").write_text("import flask\napp = flask.Flask('plain')\n")
    monkeypatch.chdir(tmp_path)
    ended = cli("worker", "--app", app, PYTHONPATH=ROOT)
    assert ended.returncode == 1 and problem in ended.stderr.decode()
    assert ended.stderr.count(b"\n") == 1


def test_systemd_gives_the_worker_alone_its_term_and_waits_out_its_grace():
    unit = configparser.ConfigParser(interpolation=None, strict=False)
    unit.read(ROOT / "deploy/arbiter-worker.service")
    service = unit["Service"]
    _, name, *flags = shlex.split(service["ExecStart"])
    grace = worker_command.make_context(name, flags).params["grace"]
    assert name == "worker" and float(service["TimeoutStopSec"]) > grace + 5
    assert (service["KillMode"], service["Restart"]) == ("mixed", "always")
