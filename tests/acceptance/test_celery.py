"""A real prefork worker writes a run and a log. However the task ends, both end and say how."""

import contextlib
import os
import re
import signal
import sys

import pytest

from arbiter.runs.handover import ABANDONED
from tests.support.celery_app import make_celery
from tests.support.host import make_host
from tests.support.runs import frozen
from tests.support.server import Server
from tests.support.waiting import until


class Worker(Server):
    def _ready(self):
        assert self.process.poll() is None, self.log
        return " ready." in self.log


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("broker")


@pytest.fixture(scope="module")
def worker(server, folder):
    with contextlib.closing(Worker(server.database, BROKER_FOLDER=folder)) as worker:
        worker.command = [sys.executable, "-m", "celery", "-A", "tests.support.celery_app:celery"]
        worker.command += ["worker", "-P", "prefork", "-c", "2", "--max-tasks-per-child=1"]
        worker.command += ["-l", "INFO", "--without-mingle", "--without-gossip"]
        worker.start()
        yield worker


@pytest.fixture(scope="module")
def celery(worker, folder):
    with make_celery(folder) as celery:
        yield celery


@pytest.fixture(scope="module")
def arbiter(server):
    host = make_host(server.database)
    host.arbiter.init_app(host.app, host.db)
    yield host.arbiter
    host.arbiter.shutdown()


@pytest.fixture
def begin(celery, arbiter, server):
    return lambda **options: Task(celery, arbiter, server.api("default"), **options)


class Task:
    """A task whose run and log have been followed live, up to where it waits for a word."""

    def __init__(self, celery, arbiter, api, lease_seconds=300, **options):
        self._arbiter, self._api = arbiter, api
        self.request_id = arbiter.open_run(lease_seconds=lease_seconds)
        self._run = api.follow(f"/v1/requests/{self.request_id}/events")
        self.id = celery.send_task("work", [self.request_id], **options).id
        begun = self._run.take(2)[1].json
        self.pid, self._log_path = begun["pid"], f"/api/tasks/work/runs/{begun['log']}"
        self._log = api.follow(f"{self._log_path}/log/stream")
        assert self._log.one().json["text"] == "begun"

    def run_ends(self):
        error = list(self._run)[-1].json.get("error")
        return self._arbiter.result(self.request_id).state, error

    def log_ends(self):
        lines = [frame.json["text"] for frame in self._log if frame.event == "line"]
        record = self._api.get(self._log_path).json()
        return record["status"], record["exit_code"], lines


def test_each_task_completes_in_a_child_of_its_own(begin, arbiter):
    pids = set()
    for _ in range(3):
        task = begin()
        arbiter.publish(task.request_id, "finish")
        assert task.run_ends() == ("completed", None)
        assert task.log_ends() == ("ended", 0, ["finished"])
        pids.add(task.pid)
    assert len(pids) == 3


def test_a_task_that_raises(begin, arbiter):
    task = begin()
    arbiter.publish(task.request_id, "raise")
    assert task.run_ends() == ("failed", "ValueError: no such file")
    assert task.log_ends() == ("ended", 1, ["ValueError: no such file"])


def test_a_task_that_is_cancelled(begin, arbiter):
    task = begin()
    assert arbiter.cancel(task.request_id)
    assert task.run_ends() == ("canceled", "canceled")
    assert task.log_ends() == ("ended", 0, ["cancelled"])


def test_a_task_that_celery_terminates(begin, celery):
    task = begin()
    celery.control.revoke(task.id, terminate=True)
    assert task.run_ends() == ("failed", "the task was stopped by SIGTERM")
    assert task.log_ends() == ("ended", 143, ["the task was stopped by SIGTERM"])


def test_a_task_that_meets_its_soft_time_limit(begin):
    task = begin(soft_time_limit=1.5)
    state, error = task.run_ends()
    assert state == "failed" and error.startswith("SoftTimeLimitExceeded")
    assert task.log_ends() == ("ended", 1, [error])


def test_a_task_that_is_killed(begin):
    task = begin(lease_seconds=4)
    os.kill(task.pid, signal.SIGKILL)
    assert task.run_ends() == ("failed", ABANDONED)
    assert task.log_ends() == ("interrupted", None, [])


def outcome(worker, task_id):
    """The last words of the worker's log about a task."""
    pattern = rf"\[{task_id}\] ((?:succeeded|raised).*)"
    return until(lambda: re.search(pattern, worker.log))[1]


def test_a_task_whose_lease_lapsed_while_it_was_frozen_fails(begin, worker):
    task = begin(lease_seconds=2)
    with frozen(task.pid):
        assert task.run_ends() == ("failed", ABANDONED)
    assert "it is failed" in outcome(worker, task.id)


@pytest.mark.parametrize(
    ("failures", "keep_open", "state", "text", "said"),
    [
        (2, True, "completed", "012", "succeeded"),
        (3, True, "failed", "012", "ConnectionError"),
        (1, False, "failed", "0", "Conflict('the request has finished: it is failed')"),
    ],
)
def test_a_task_that_celery_retries(
    celery, worker, arbiter, failures, keep_open, state, text, said
):
    request_id = arbiter.open_run()
    task_id = celery.send_task("flaky", [request_id, failures, keep_open]).id
    assert said in outcome(worker, task_id)
    result = arbiter.result(request_id, timeout=0)
    assert (result.state, result.text) == (state, text)
