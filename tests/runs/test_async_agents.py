"""Async and `thread=True` agents under gunicorn, where gevent has patched what they wait on."""

import contextlib
import os
import signal
import statistics
import threading
import time
from collections import defaultdict

import pytest

from tests.support.model import DONE, chunk, response
from tests.support.postgres import sql
from tests.support.receiver import Receiver
from tests.support.runs import Watched, await_notes, noted, talking
from tests.support.server import Server
from tests.support.waiting import alive, until

pytestmark = pytest.mark.slow

APP = "tests.support.async_host:app"
REAL_AGENTS = ("shared-client", "own-client", "sync-tool", "async-tool")


class Model(Receiver):
    """It calls any tool first. Then it waits, before or after a word, at the message's gate."""

    def __init__(self):
        super().__init__(self._answer)
        self.gates = defaultdict(threading.Event)

    def _answer(self, request, sock):
        first, *_, last = request.json["messages"] * 2
        if (tools := request.json.get("tools")) and last["role"] != "tool":
            function = {"name": tools[0]["function"]["name"], "arguments": "{}"}
            call = {"index": 0, "id": "1", "type": "function", "function": function}
            return sock.sendall(response(chunk({"tool_calls": [call]}, "tool_calls") + DONE))
        gate, said = self.gates[first["content"]], last["content"] if tools else "agent_host"
        if first["content"].startswith("silent"):
            gate.wait(60)
        sock.sendall(response(chunk({"role": "assistant", "content": "Hello "})))
        gate.wait(60)
        return sock.sendall((chunk({"content": said}, "stop") + DONE).encode())

    def settings(self):
        return {"MODEL_PORT": self.port, "NO_PROXY": "*", "no_proxy": "*"}


@pytest.fixture(scope="module")
def model():
    with Model() as model:
        yield model
        for gate in model.gates.values():
            gate.set()


@pytest.fixture(scope="module", params=["", "--preload"])
def server(request, cluster, model):
    server = Server(cluster.new_database(), 1, APP, request.param.split(), **model.settings())
    with contextlib.closing(server):
        yield server.start()
        assert server.log.count("Booting worker") == 1


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    return path


def test_a_hundred_real_agents_overlap_and_each_completes_or_is_cancelled(server, api, model):
    logged = len(server.log)
    # The model holds every answer open. They start four at a time, or a busy machine sheds some.
    runs = [run for _ in range(25) for run in talking(api, REAL_AGENTS, api.tenant)]
    for run in runs[:48]:
        run.cancel()
    await_notes(api, "finally", runs[:48])
    model.gates[api.tenant].set()
    assert [run.done()["error"] for run in runs[:48]] == ["canceled"] * 48
    assert [(run.done()["ok"], run.text) for run in runs[48:]] == [(True, "Hello agent_host")] * 52
    await_notes(api, "finally", runs)
    assert server.log[logged:] == ""


def test_more_agents_than_pooled_connections_read_and_then_await(api, model):
    message = f"silent {api.tenant}"
    runs = [Watched.start(api, "reads", message) for _ in range(20)]
    until(lambda: sum(message.encode() in each.body for each in model.requests) == 20, 10)
    model.gates[message].set()
    assert all(run.done()["ok"] for run in runs)
    assert noted(api, "published") == ["agent_host"] * 20


@pytest.mark.parametrize("agent", ["stubborn", "flood"])
def test_cancel_runs_a_finally_that_awaits_whatever_the_agent_is_doing(api, agent):
    [run] = talking(api, [agent])
    run.cancel()
    await_notes(api, "finally", [run])
    assert run.done()["error"] == "canceled" and "not yet" not in run.text


def test_an_exit_in_one_agents_task_ends_only_that_run(api):
    assert Watched.start(api, "exits").done()["error"] == "SystemExit: 2"
    assert Watched.start(api, "returns", "still here").done()["content"] == "still here"


@pytest.mark.parametrize("agent", ["blocks-in-c", "to-thread"])
def test_an_agent_that_blocks_in_c_holds_up_nobody(api, fifo, agent):
    [run] = talking(api, [agent], str(fifo))
    for other in ("echo", "returns", "own-loop"):
        assert Watched.start(api, other, "hi").done()["ok"]
    fifo.write_text("")
    assert run.done()["content"] == "begun ended"


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_threads_wait_ends_at_the_cancel(api, timeout):
    runs = talking(api, ["listens"] * 3, data=timeout)
    for run in runs:
        run.cancel()
    await_notes(api, "heard", runs)
    await_notes(api, "finally", runs)


@pytest.mark.parametrize("then", ["yields", "returns", "waits on"])
def test_a_greenlet_that_outruns_its_cancel_is_stopped_and_keeps_its_finally(api, then):
    run = Watched.start(api, "outruns-its-cancel", then)
    if then != "yields":
        run.next("text")
        run.cancel()
    assert run.done()["error"] == "canceled"
    await_notes(api, "finally", [run])


def test_a_threads_wait_ends_at_its_timeout(api):
    assert Watched.start(api, "listens", data=0.05).done()["ok"] and noted(api, "heard") == []


def test_threads_run_loops_of_their_own_and_leave_nothing_behind(server, api):
    before, logged = server.probe(), len(server.log)
    runs = [Watched.start(api, "own-loop") for _ in range(40)]
    assert [run.done()["content"] for run in runs] == ["asked read"] * 40
    await_notes(api, "published", runs)
    api.close()
    until(lambda: server.probe()["threads"] <= before["threads"])
    # Both pools of database connections may have grown. A leak would be at least one a run.
    until(lambda: server.probe()["descriptors"] < before["descriptors"] + 20)
    assert server.log[logged:] == ""


@pytest.mark.parametrize("agent", ["clock-async", "clock-thread"])
def test_a_token_from_another_thread_wakes_an_idle_worker(api, agent):
    """Were it left until the worker woke for something else, it would wait for 100 ms or so."""
    frames = api.orchestrate("", agent)
    delays = [time.time() - float(f.json["delta"]) for f in frames if f.event == "text"]
    assert len(delays) == 15 and statistics.median(delays) < 0.03


def test_a_worker_that_leaves_runs_each_finally_and_exits_by_itself(serve, database, model):
    leaving = serve(app=APP, flags=["--graceful-timeout", "4"], **model.settings())
    api, [pid] = leaving.api(), leaving.worker_pids
    runs = talking(api, [*REAL_AGENTS, "listens"], api.tenant, data=60)
    talking(api, ["ignores-its-cancel"])
    os.kill(pid, signal.SIGTERM)  # Not through the master, which would kill it in the end.
    until(lambda: not alive(pid))
    notes = """SELECT data::json FROM arbiter.events JOIN arbiter.streams ON id = stream_id
               WHERE name = 'finally'"""
    assert sorted(sql(database, notes)) == sorted((run.id,) for run in runs)
    assert "cleaned up" in leaving.log
