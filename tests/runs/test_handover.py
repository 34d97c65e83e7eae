"""A deploy costs a resumable run nothing, and a crash costs only the run that caused it."""

import contextlib
import os
import signal
import time

import pytest

from tests.support.postgres import Cluster, sql, sql_session
from tests.support.runs import HOST, Watched, talking
from tests.support.server import Server
from tests.support.waiting import until

pytestmark = pytest.mark.slow

QUEUE = "SELECT state, attempt, crashes, count(*) FROM arbiter.runs GROUP BY 1, 2, 3"


@pytest.mark.long
def test_a_worker_hands_over_200_runs_on_a_slow_disk_in_each_of_three_deploys():
    with contextlib.closing(Cluster(slow_disk=True)) as cluster:
        database = cluster.new_database()
        server = Server(database, 1, HOST, ["--graceful-timeout", "3"])
        with contextlib.closing(server):
            api = server.start().api()
            for _ in range(200):
                api.orchestrate("", "resumable-idle").close()
            cluster.flush_seconds = 0.015
            for attempt in (1, 2, 3):
                until(lambda n=attempt: sql(database, QUEUE) == [("running", n, 0, 200)], 60)
                assert server.stop() == 0
                assert sql(database, QUEUE) == [("queued", attempt, 0, 200)]
                server.start()
            assert "SIGKILL" not in server.log and "Traceback" not in server.log


@pytest.mark.parametrize(
    ("number", "flags"), [(signal.SIGINT, []), (signal.SIGTERM, []), (signal.SIGINT, ["--reload"])]
)
def test_stopping_flask_run_is_no_crash(database, number, flags):
    with contextlib.closing(Server(database, app=HOST, flask_run=True)) as server:
        server.command += flags
        Watched.start(server.start().api(), "resumable-idle").next("text")
        with sql_session(database) as holder:  # The hand-over is slow.
            holder.execute("BEGIN; LOCK arbiter.runs")
            os.killpg(server.process.pid, number)
            time.sleep(0.5)
        server.process.wait(20)
        assert sql(database, QUEUE) == [("queued", 1, 0, 1)]


def test_a_run_that_kills_its_worker_fails_alone(serve, database):
    api = serve(app=HOST, ARBITER_RUN_AGENTS="false").api()
    serve(app=HOST, flags=["--preload"])
    others = talking(api, ["outlasts-killer"] * 3)
    killer = Watched.start(api, "killer")
    assert killer.done()["error"] == "the request was given up after its worker had died 4 times"
    assert [run.done()["ok"] for run in others] == [True] * 3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_on_a_platform_a_run_is_handed_over_before_the_kill(serve, database, number):
    server = serve(app=HOST, PORT=1)
    talking(server.api(), ["resumable", "resumable-thread", "resumable-async"])
    server.process.send_signal(number)
    # Without the early hand-over, TERM would take 28 s.
    until(lambda: sql(database, QUEUE) == [("queued", 1, 0, 3)], 15)
