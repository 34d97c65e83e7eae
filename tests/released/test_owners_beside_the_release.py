"""The release knows nothing of waiting and resumable runs, and must leave them alone."""

import contextlib
import signal

import pytest

from tests.support.postgres import sql
from tests.support.release import released_server
from tests.support.runs import HOST, INTERRUPTED, Watched, await_notes, release, workers
from tests.support.server import Server
from tests.support.waiting import until

pytestmark = pytest.mark.slow

LEASE = {"ARBITER_LEASE_SECONDS": 2}


def test_the_release_reads_and_cancels_them_and_harms_none(database):
    new = Server(database, 1, HOST, ARBITER_RUN_AGENTS="false", **LEASE)
    old = released_server(database, **LEASE)
    with contextlib.closing(new), contextlib.closing(old), workers(database, **LEASE) as work:
        opener = new.start().api()
        api = old.client(opener.key)

        def start(agent):
            return Watched.start(api, agent, via=opener)

        worker = work()
        plain, resumable, running = start("talker"), start("resumable"), start("resumable")
        old.start()
        for run in (plain, resumable, running):
            run.next("text")
        running.cancel()
        await_notes(api, "finally", [running])

        worker.process.send_signal(signal.SIGTERM)
        worker.await_log("Leaving")
        waiting, unwanted = start("talker"), start("talker")
        new.kill()
        worker.stop(signal.SIGKILL)
        # Only the release is left. It ends the run that it understands, and no other.
        assert plain.done()["error"] == INTERRUPTED
        until(lambda: len(sql(database, "SELECT FROM arbiter.workers WHERE pid > 0")) == 1)
        assert [run.request["state"] for run in (resumable, waiting)] == ["running"] * 2
        assert api.post(f"{waiting.home}/events", json={"type": "x", "data": 1}).status_code == 409
        unwanted.cancel()

        work()
        assert resumable.next("resumed") == {"attempt": 2}
        release(api)
        resumable.assert_whole()
        waiting.assert_whole()
        assert [run.done()["error"] for run in (running, unwanted)] == ["canceled"] * 2
        assert unwanted.text == "" and "Traceback" not in old.log
