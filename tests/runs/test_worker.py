"""`arbiter worker`, beside web servers that leave every run to it."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from tests.support.postgres import sql
from tests.support.runs import (
    HOST,
    INTERRUPTED,
    Watched,
    await_notes,
    frozen,
    noted,
    release,
    talking,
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
    runs = plain, resumable = talking(api, ["talker", "resumable-async"])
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


def test_a_queued_run_fails_only_after_a_minute_of_uptime_with_no_process_for_it(serve, database):
    def age(table, column, seconds):
        sql(database, f"UPDATE arbiter.{table} SET {column} = {column} - %s", [seconds * 1000])

    def after_a_sweep(uptime):
        """The run's state after a whole sweep, which shows by marking a worker as gone."""
        sweeps = "SELECT count(*) FROM arbiter.executors WHERE worker_id = 'x' AND gone_at IS NULL"
        since = "UPDATE arbiter.pulse SET unbroken_since = seen_at - %s"
        for _ in range(2):
            sql(database, "DELETE FROM arbiter.executors WHERE worker_id = 'x'")
            sql(database, "INSERT INTO arbiter.executors VALUES ('x', 'x', NULL, false)")
            until(lambda: sql(database, since, [uptime * 1000]) or sql(database, sweeps) == [(0,)])
        return queued.request["state"]

    api = serve(app=HOST, **SETTINGS).api()
    with workers(database, ARBITER_MAX_AGENT_RUNS=1, **SETTINGS) as work:
        worker = work()
        Watched.start(api, "talker").next("text")
        queued = Watched.start(api, "talker")
        age("runs", "run_at", 3600)
        assert after_a_sweep(uptime=600) == "running"  # Its worker is only busy.
        worker.stop(signal.SIGINT)
    assert after_a_sweep(uptime=600) == "running"  # A successor may follow.
    sql(database, "UPDATE arbiter.pulse SET unbroken_since = seen_at")
    age("executors", "gone_at", 61)
    assert after_a_sweep(uptime=0) == "running"  # That minute was an outage.
    until(lambda: after_a_sweep(uptime=600) == "failed")
    assert queued.done()["error"] == (
        "no worker claimed the request within 60 s; "
        "is an `arbiter worker` running that has the agent 'talker'?"
    )


def test_a_web_server_that_lacks_the_agent_leaves_a_firing_to_a_worker_that_is_full(
    serve, database
):
    with workers(database, ARBITER_MAX_AGENT_RUNS=1) as work:
        worker, api = work(), serve().api()
        schedule = {"schedule": "in 1 second", "message": "", "agent": "talker"}
        homes = [api.send_json("/v1/schedules", schedule) for _ in range(2)]
        missing = api.send_json("/v1/schedules", schedule | {"agent": "nowhere"})

        def statuses():
            tasks = api.get("/v1/schedules").json()["scheduled_tasks"]
            return {task["id"]: task["status"] for task in tasks}

        until(lambda: statuses()[missing["scheduled_task"]["id"]] == "paused")
        assert [statuses()[home["scheduled_task"]["id"]] for home in homes] == ["completed"] * 2
        assert api.metrics()["arbiter_waiting_runs"] == 1
        release(api)
        until(lambda: api.get("/v1/runs").text.count('"succeeded"') == 2)
        assert "Traceback" not in worker.log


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
