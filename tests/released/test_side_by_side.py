"""Servers are upgraded one at a time, so the release and today's code share a database."""

import contextlib
import time

import psutil
import pytest

from arbiter.live.listener import SLOW_POLL_SECONDS
from tests.support.release import checkout, released_server
from tests.support.server import ROOT, Server
from tests.support.sse import text_of
from tests.support.waiting import until

pytestmark = pytest.mark.slow

#: A poll may happen to bring one write this soon, but not the next one too.
PROMPT_SECONDS = SLOW_POLL_SECONDS / 2


@contextlib.contextmanager
def running(server):
    with contextlib.closing(server):
        server.start()
        until(lambda: server.probe()["listening"])  # Until then it polls fast, and needs no hint.
        yield server


@pytest.fixture(scope="module", params=["old migrates", "new migrates"])
def servers(request, cluster):
    """Whichever starts first finds an empty database."""
    database = cluster.new_database("template0")
    old, new = released_server(database), Server(database)
    first, second = (old, new) if request.param == "old migrates" else (new, old)
    with running(first), running(second):
        yield old, new


@pytest.fixture(params=["old to new", "new to old"])
def clients(request, servers):
    """A producer's and a reader's, of one tenant and on different servers."""
    writes, reads = servers if request.param == "old to new" else reversed(servers)
    producer = writes.api()
    return producer, reads.client(producer.key)


def test_the_old_server_runs_the_released_code(servers):
    old, new = (each.probe()["pid"] for each in servers)
    assert [psutil.Process(pid).cwd() for pid in (old, new)] == [str(checkout()), str(ROOT)]


def test_a_reader_gets_the_other_versions_writes_by_their_hints(clients, dialect_type):
    producer, reader = clients
    dialect = dialect_type(producer)
    with dialect.follow(via=reader) as live:
        for text in "abc":
            dialect.write(text)
            began = time.monotonic()
            assert dialect.read(live, 1) == [text]
            assert time.monotonic() - began < PROMPT_SECONDS


def test_a_reader_follows_a_run_that_the_other_version_executes(clients):
    producer, reader = clients
    for _ in range(2):
        with producer.orchestrate("20", "counter") as started:
            request_id = started.one().json["request_id"]
        began = time.monotonic()
        *frames, done = reader.follow(f"/v1/requests/{request_id}/events")
        assert time.monotonic() - began < PROMPT_SECONDS
        assert done.json["ok"] and text_of(frames) == "".join(f"{n} " for n in range(20))
