"""A resumable agent outlives its worker, and its reader gets each word once."""

import contextlib
import signal

import pytest

from tests.support.model import DONE, chunk, response
from tests.support.receiver import Receiver
from tests.support.runs import HOST, INTERRUPTED, Watched, await_notes, frozen, release, talking
from tests.support.server import Server
from tests.support.waiting import until

pytestmark = pytest.mark.slow

KINDS = ("resumable", "resumable-thread", "resumable-async")
TOML = """
[agents.model]
kind = "openai"
base_url = "{}"
model = "m"
system = "Be brief."
resumable = true
"""


@pytest.fixture(scope="module")
def model():
    with Receiver() as model:
        yield model


@pytest.fixture(scope="module")
def settings(model, tmp_path_factory):
    (agents := tmp_path_factory.mktemp("resumable") / "agents.toml").write_text(
        TOML.format(model.url)
    )
    return {"ARBITER_LEASE_SECONDS": 2, "ARBITER_AGENTS": agents}


@pytest.fixture(scope="module")
def server(cluster, settings):
    """The readers'. It runs no agent, but it watches leases."""
    server = Server(cluster.new_database(), 1, HOST, ARBITER_RUN_AGENTS="false", **settings)
    with contextlib.closing(server):
        yield server.start()


@pytest.fixture(scope="module")
def owner(server, settings):
    """gunicorn replaces its one worker whenever that leaves or dies."""
    flags = ["--graceful-timeout", "3", "--preload"]
    with contextlib.closing(Server(server.database, 1, HOST, flags, **settings)) as owner:
        yield owner.start()


def go_on(runs, attempt):
    for run in runs:
        assert run.next("resumed") == {"attempt": attempt}
        run.next("text")


def test_it_goes_through_hup_a_kill_and_a_freeze_after_which_it_claims_again(owner, api):
    before = api.metrics()
    runs = talking(api, KINDS, "hi", data={"user": 7})
    [plain] = talking(api, ["talker"])
    owner.process.send_signal(signal.SIGHUP)
    go_on(runs, 2)
    assert plain.done()["error"] == INTERRUPTED and plain.all("resumed") == []
    until(lambda: len(owner.worker_pids) == 1)
    owner.kill_workers()
    go_on(runs, 3)
    [pid] = owner.worker_pids
    with frozen(pid):
        until(lambda: api.metrics()["arbiter_waiting_runs"] == len(runs))
    go_on(runs, 4)
    release(api)
    for run in runs:
        run.assert_whole()
        calls = run.all("called")
        assert [call["attempt"] for call in calls] == [1, 2, 3, 4]
        assert [call["pid"] for call in calls[2:]] == [pid, pid]
        assert calls[-1]["events"] == [["called", 1], ["called", 2], ["called", 3]]
        assert (calls[-1]["message"], calls[-1]["data"]) == ("hi", {"user": 7})
        assert run.text.startswith(calls[-1]["text"]) and len(calls[-1]["text"].split()) >= 3
        assert len(run.all("stream_start")) == len(run.all("stream_end")) == 1

    def handed_over(why):
        name = f"arbiter_run_handovers_total:{why}"
        return api.metrics()[name] - before[name]

    until(lambda: (handed_over("left"), handed_over("died")) == (3, 6))


def test_an_old_owner_that_wakes_can_do_nothing_to_its_successors_run(serve, settings, owner, api):
    runs, [pid] = talking(api, KINDS), owner.worker_pids
    with frozen(pid):
        successor = serve(database=owner.database, app=HOST, **settings)
        go_on(runs, 2)
    await_notes(api, "finally", runs)  # The old owner's agents have been stopped.
    release(api)
    for run in runs:
        run.assert_whole()
        assert [call["pid"] for call in run.all("called")] == [pid, *successor.worker_pids]


def test_the_third_crash_fails_it_and_keeps_its_text(owner, api):
    runs = [run] = talking(api, ["resumable-quiet"])
    for attempt in (2, 3):
        owner.kill_workers()
        go_on(runs, attempt)
    owner.kill_workers()
    done = run.done()
    assert done["error"] == "the request was given up after its worker had died 3 times"
    assert (done["content"], run.request["state"]) == ("1 2 3 ", "failed")


def test_the_openai_agent_sends_the_conversation_and_then_the_text_so_far(owner, api, model):
    def answer(request, sock):
        if request.json["messages"][-1]["role"] == "user":
            sock.sendall(response(chunk({"content": "Once "}) + chunk({"content": "upon "})))
            sock.recv(1)  # Until its caller dies.
        else:
            sock.sendall(response(chunk({"content": "a time"}, "stop") + DONE))

    model.answer = answer
    said = [("user", "Hi"), ("assistant", "Hello"), ("user", "A story?")]
    messages = [{"role": role, "content": content} for role, content in said]
    body = {"agent": "model", "messages": messages}
    with api.follow("/v1/orchestrate", method="POST", body=body) as stream:
        run = Watched(api, stream.one().json["request_id"])
    until(lambda: run.next("text") and run.text == "Once upon ")
    owner.kill_workers()
    assert run.done()["ok"] and run.text == "Once upon a time"
    first, second = (request.json["messages"] for request in model.requests)
    assert first == [{"role": "system", "content": "Be brief."}, *messages]
    assert second == [*first, {"role": "assistant", "content": "Once upon "}]
