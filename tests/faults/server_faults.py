"""What can befall Arbiter's own processes. Each fault is given the server that it falls on."""

import contextlib
import json
import os
import signal
import time
import uuid

import httpx

from arbiter.client import Client
from arbiter.client.transport import write_headers
from arbiter.live.listener import SLOW_POLL_SECONDS
from tests.faults.history import History
from tests.faults.stage import LEASE_SECONDS
from tests.support.dialects import NamedStream
from tests.support.sse import Api
from tests.support.waiting import until


def _wait_for_new_workers(stage, server, old_pids):
    """Until they serve. The next fault would else find a worker with nothing to lose."""
    until(lambda: len(now := set(server.worker_pids)) == 2 and not now & set(old_pids), 45)
    stage.settled_leases(server)


def kill_worker(stage, server):
    with stage.harming(pid := stage.chance.choice(server.worker_pids)):
        os.kill(pid, signal.SIGKILL)
    _wait_for_new_workers(stage, server, [pid])


def kill_server(stage, server):
    with stage.harming(*server.worker_pids):
        server.kill()
    server.start()
    stage.settled_leases(server)


def freeze_worker(stage, server):
    with stage.harming(pid := stage.chance.choice(server.worker_pids)):
        os.kill(pid, signal.SIGSTOP)
        time.sleep(LEASE_SECONDS + 1.5)
        os.kill(pid, signal.SIGCONT)


def hup(stage, server):
    pids = server.worker_pids
    server.process.send_signal(signal.SIGHUP)
    _wait_for_new_workers(stage, server, pids)


def term(stage, server):
    server.restart()
    stage.settled_leases(server)


def kill_before_hint(stage, victim):
    """On a stream of its own, since in a busy one the next write's hint would cover the loss."""
    key = uuid.uuid4().hex
    other = next(server for server in stage.mortal if server is not victim)
    stream, seen = NamedStream(stage.api, f"fatal-{key}"), []
    stage.histories.append(History({"unhinted": (0, 1), "next": (0, 2)}, readers=[seen]))
    stage.settled_leases()
    with (
        Api(other.url, stage.api.key) as reader,
        stream.follow(via=reader) as live,
        Api(victim.url, stage.api.key) as doomed,
        Client(str(stage.api.base_url), stage.api.key) as producer,
    ):
        pids, body = set(victim.worker_pids), json.dumps(stream.body(["unhinted"])).encode()
        with stage.harming() as killed:
            with contextlib.suppress(httpx.TransportError):
                doomed.post(stream.write_path, content=body, headers=write_headers(key))
            killed += until(lambda: pids - set(victim.worker_pids), what="the worker to die")
        if _read_until("unhinted", stream, live, seen):
            producer.post(stream.write_path, body, idempotency_key=key)  # It got no answer.
            producer.post(stream.write_path, stream.body(["next"]))
            _read_until("next", stream, live, seen)
    _wait_for_new_workers(stage, victim, killed)


def _read_until(text, stream, live, seen):
    """Whether the text comes before the slow poll is long overdue."""
    deadline = time.monotonic() + 2 * SLOW_POLL_SECONDS
    for frame in live.frames:  # Heartbeats too.
        if (value := stream.text(frame)) is not None:
            seen.append(value)
        if value == text or time.monotonic() > deadline:
            break
    return text in seen
