"""The AI SDK takes a response that ends cleanly for a whole answer, so a cut one never may.

Each fault meets every version of the SDK on every way to the server at once.
"""

import contextlib
import os
import signal
from types import SimpleNamespace

import pytest

from arbiter.runs.plans import INTERRUPTED
from tests.api.chats.talking import APP, turn
from tests.support.ai_sdk import VERSIONS, Tab
from tests.support.fronts import nginx
from tests.support.waiting import until

pytestmark = pytest.mark.slow

WHOLE = ("ready", ["Hi", "So far, and the rest"])


@pytest.fixture
def ways():
    """The addresses of a server: its own, and those of the proxies in front of it."""
    with contextlib.ExitStack() as stack:
        yield lambda server: {
            "direct": server,
            "our site": stack.enter_context(nginx(server)),
            "HTTP/1.0": stack.enter_context(nginx(upstream=server.url)),
        }


@pytest.fixture
def begin(open_tab, log_in, gate):
    """Starts an answer on each way in each version, and waits until all are half-way."""

    def begin(ways, path="/api/chat", **more):
        script, talks = ["So far", gate.step, ", and the rest"], {}
        for way, front in ways.items():
            for sdk in VERSIONS:
                user = log_in(front)
                tab = open_tab(sdk, user, path=path, **more)
                tab.send("Hi", script=script).shows("So far")
                talks[way, sdk] = SimpleNamespace(user=user, tab=tab)
        return talks

    return begin


def assert_all_end_as(talks, status, texts=("Hi", "So far")):
    seen = {name: talk.tab.settled() for name, talk in talks.items()}
    endings = {name: (each.status, each.texts) for name, each in seen.items()}
    assert endings == dict.fromkeys(talks, (status, list(texts)))


def resume_all(talks):
    for talk in talks.values():
        talk.tab.resume()


def test_a_whole_answer_ends_cleanly(site, ways, begin, gate):
    talks = begin(ways(site))
    gate.open()
    assert_all_end_as(talks, *WHOLE)


def test_a_deletion_is_an_error(site, ways, begin, gate):
    talks = begin(ways(site))
    for talk in talks.values():
        assert talk.user.delete("/api/chat/c").status_code == 204
    assert_all_end_as(talks, "error")
    until(gate.was_left)


def test_an_expired_ticket_is_an_error(site, ways, node, gate):
    api, fronts = site.api(), ways(site)
    api.follow("/v1/chat", None, "POST", turn("So far", gate.step, agent="scripted")).close()
    url = api.send_json("/v1/tickets", {"url": "/v1/chat/c/stream", "ttl_seconds": 3})["url"]
    talks = {
        (way, sdk): SimpleNamespace(tab=Tab(node, sdk, "", "c", {}, resume_at=front.url + url))
        for way, front in fronts.items()
        for sdk in VERSIONS
    }
    resume_all(talks)
    assert_all_end_as(talks, "error", ["So far"])


def test_a_worker_that_leaves_finishes_the_answers_that_it_can(serve, ways, begin, gate):
    server = serve(app=APP)
    talks, [old] = begin(ways(server)), server.worker_pids
    witness = server.api().follow("/v1/streams/s/sse")
    server.process.send_signal(signal.SIGHUP)
    assert list(witness) == []  # The worker has sent its other readers away.
    gate.open()
    assert_all_end_as(talks, *WHOLE)
    until(lambda: old not in server.worker_pids, 10)


@pytest.mark.parametrize("fault", ["leaves", "is killed"])
def test_an_answer_is_an_error_until_it_is_resumed_if_its_worker(serve, ways, begin, gate, fault):
    server = serve(app=APP, flags=["--graceful-timeout", "3"], ARBITER_LEASE_SECONDS=2)
    fronts = ways(server)
    lost, kept, [old] = begin(fronts), begin(fronts, "/api/resumable"), server.worker_pids
    if fault == "leaves":
        server.process.send_signal(signal.SIGHUP)
    else:
        os.kill(old, signal.SIGKILL)
    assert_all_end_as(lost, "error")
    assert_all_end_as(kept, "error")
    until(lambda: old not in server.worker_pids)
    gate.open()
    resume_all(lost)
    resume_all(kept)
    assert_all_end_as(kept, *WHOLE)
    assert_all_end_as(lost, "error")
    assert {talk.tab.look().error for talk in lost.values()} == {INTERRUPTED}
    assert "ConnectionResetError" not in server.log


def test_a_resume_is_an_error_while_no_server_is_up(serve, ways, begin):
    server = serve(app=APP)
    talks = begin(ways(server))
    server.kill()
    assert_all_end_as(talks, "error")
    resume_all(talks)
    assert_all_end_as(talks, "error")


def test_while_the_database_is_away_a_reader_waits_and_a_new_one_gets_an_error(
    serve, proxy, ways, begin, open_tab, gate
):
    talks, port = begin(ways(serve(app=APP, database=proxy.url))), proxy.target
    proxy.move_to(None)
    gate.open()
    late = [
        tab
        for (_, sdk), talk in talks.items()
        for tab in (open_tab(sdk, talk.user).resume(), open_tab(sdk, talk.user, "d").send("Hi"))
    ]
    assert {tab.settled().status for tab in late} == {"error"}
    assert {talk.tab.look().status for talk in talks.values()} == {"streaming"}
    proxy.move_to(port)
    assert_all_end_as(talks, *WHOLE)


@pytest.mark.parametrize("setup", ["flask run", "HTTP/1.0 on a Unix socket"])
def test_a_deletion_is_an_error_also_with(serve, begin, data_dir, setup):
    with contextlib.ExitStack() as stack:
        if setup == "flask run":
            front = serve(app=APP, flask_run=True)
        else:
            serve(app=APP, flags=["-b", (address := f"unix:{data_dir}/socket")])
            front = stack.enter_context(nginx(upstream=f"http://{address}"))
        talks = begin({setup: front})
        for talk in talks.values():
            talk.user.delete("/api/chat/c")
        assert_all_end_as(talks, "error")


@pytest.mark.parametrize("fault", ["stop", "kill"])
def test_resuming_fetch_hides_a_restart(serve, ways, begin, gate, fault):
    server = serve(app=APP, flags=["--graceful-timeout", "3"], ARBITER_LEASE_SECONDS=2)
    talks = begin(ways(server), "/api/resumable", resuming=True)
    getattr(server, fault)()
    gate.open()
    server.start()
    assert_all_end_as(talks, *WHOLE)


def test_resuming_fetch_hides_neither_a_deletion_nor_a_stop(site, ways, begin):
    fronts = ways(site)
    deleted, stopped = begin(fronts, resuming=True), begin(fronts, resuming=True)
    for talk in deleted.values():
        assert talk.user.delete("/api/chat/c").status_code == 204
    for talk in stopped.values():
        talk.tab.call("stop")
    assert_all_end_as(deleted, "error")
    assert_all_end_as(stopped, "ready")
