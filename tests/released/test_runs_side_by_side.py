"""The release and today's code share runs: neither harms the other's, and none is left open."""

import contextlib
import signal

import pytest

from arbiter.older_releases import PLACEHOLDER
from tests.api.chats.talking import User, said
from tests.released.record import CHAT_HOST
from tests.support.postgres import sql
from tests.support.release import released_server
from tests.support.runs import HOST, INTERRUPTED, Watched, await_notes, release, talking, workers
from tests.support.server import Server
from tests.support.waiting import until

pytestmark = pytest.mark.slow

LEASE = {"ARBITER_LEASE_SECONDS": 2}
OPENS_ONLY = {"ARBITER_RUN_AGENTS": "false"}


@pytest.fixture
def start(database):
    with contextlib.ExitStack() as stack:

        def start(kind, app=HOST, **settings):
            server = kind(database, app=app, flags=["--graceful-timeout", "3"], **LEASE | settings)
            return stack.enter_context(contextlib.closing(server)).start()

        yield start


def test_the_release_follows_and_cancels_our_runs_and_fails_none(start, database):
    new, old = start(Server, **OPENS_ONLY), start(released_server)
    api = old.client((opener := new.api()).key)
    with workers(database, **LEASE) as work:
        worker = work()
        plain, resumable, unwanted = talking(
            api, ["talker", "resumable", "resumable-quiet"], via=opener
        )
        unwanted.cancel()
        worker.process.send_signal(signal.SIGTERM)
        worker.await_log("Leaving")
        queued, unwanted_queued = (Watched.start(api, "talker", via=opener) for _ in range(2))
        unwanted_queued.cancel()
        ended = "SELECT count(*) FROM arbiter.runs WHERE state = 'ended'"
        until(lambda: sql(database, ended) == [(2,)])

        new.kill()
        worker.stop(signal.SIGKILL)
        until(lambda: len(sql(database, "SELECT FROM arbiter.workers WHERE pid > 0")) == 1)
        assert [run.request["state"] for run in (plain, resumable, queued)] == ["running"] * 3
        assert api.post(f"{queued.home}/events", json={"type": "x", "data": 1}).status_code == 409

        work()
        assert plain.done()["error"] == INTERRUPTED
        assert resumable.next("resumed") == {"attempt": 2}
        release(api)
        resumable.assert_whole()
        queued.assert_whole()
    assert [run.done()["error"] for run in (unwanted, unwanted_queued)] == ["canceled"] * 2
    assert unwanted_queued.text == "" and "Traceback" not in old.log + new.log


def test_we_follow_and_cancel_the_releases_runs_and_take_them_over_when_it_leaves(start):
    new, old = start(Server), start(released_server)
    api = new.client((opener := old.api()).key)
    plain, resumable, unwanted = talking(api, ["talker", "resumable", "resumable"], via=opener)
    unwanted.cancel()
    await_notes(api, "finally", [unwanted])
    assert [run.request["state"] for run in (plain, resumable)] == ["running"] * 2
    old.stop()
    assert resumable.next("resumed") == {"attempt": 2}
    assert resumable.next("called")["pid"] in new.worker_pids
    release(api)
    resumable.assert_whole()
    assert [run.done()["error"] for run in (plain, unwanted)] == [INTERRUPTED, "canceled"]


def test_a_new_web_server_leaves_the_releases_queue_to_its_workers(start):
    start(Server, **OPENS_ONLY)
    api = start(released_server, **OPENS_ONLY).api()
    run = Watched.start(api, "talker")
    old_worker = start(released_server)
    assert run.next("called")["pid"] in old_worker.worker_pids


def test_after_going_back_our_runs_end_and_their_schedules_fire_again(start, database):
    new, old = start(Server), start(released_server, **OPENS_ONLY)
    api = old.api()
    api.send_json(
        "/v1/schedules", {"schedule": "every second", "message": "", "agent": "resumable"}
    )
    [firing] = until(lambda: api.get("/v1/runs").json()["runs"])
    (run := Watched(api, firing["request_id"])).next("text")
    new.stop()
    start(released_server)
    assert run.request["state"] == "running"
    sql(database, "UPDATE arbiter.workers SET lease_ms = 1000 WHERE id = %s", [PLACEHOLDER])
    assert run.done()["error"] == INTERRUPTED
    until(lambda: len(api.get("/v1/runs").json()["runs"]) > 1)

    start(Server)  # And forward again.
    until(lambda: sql(database, "SELECT state FROM arbiter.runs") == [("ended",)])


def test_no_turn_is_lost_when_a_chat_passes_between_the_two(start):
    new, old = start(Server, CHAT_HOST), start(released_server, CHAT_HOST)
    messages = []
    for number, server in enumerate([old, new, old, new]):
        with User(server.url, "ann") as ann:
            list(ann.ask(f"Answer {number}", messages=[*messages, said(f"Question {number}")]))
        with User(new.url, "ann") as ann:
            messages = ann.messages()
    texts = [message["parts"][-1]["text"] for message in messages]
    assert texts == [f"{kind} {n}" for n in range(4) for kind in ("Question", "Answer")]
