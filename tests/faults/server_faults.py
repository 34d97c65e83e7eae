"""What can befall Arbiter's own processes, and its readers."""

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


def _wait_for_new_workers(server, old_pids):
    until(lambda: len(now := set(server.worker_pids)) == 2 and not now & set(old_pids), 45)


def kill_worker(stage):
    server = stage.next_victim()
    with stage.harming(pid := stage.chance.choice(server.worker_pids)):
        os.kill(pid, signal.SIGKILL)
    _wait_for_new_workers(server, [pid])


def kill_server(stage):
    server = stage.next_victim()
    with stage.harming(*server.worker_pids):
        server.kill()
    server.start()


def freeze_worker(stage):
    with stage.harming(pid := stage.chance.choice(stage.chance.choice(stage.servers).worker_pids)):
        os.kill(pid, signal.SIGSTOP)
        time.sleep(LEASE_SECONDS + 1.5)
        os.kill(pid, signal.SIGCONT)


def hup(stage):
    server = stage.next_victim()
    pids = server.worker_pids
    server.process.send_signal(signal.SIGHUP)
    _wait_for_new_workers(server, pids)


def term(stage):
    stage.next_victim().restart()


def kill_before_hint(stage):
    """On a stream of its own, since in a busy one the next write's hint would cover the loss."""
    victim, key = stage.next_victim(), uuid.uuid4().hex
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
    _wait_for_new_workers(victim, killed)


def _read_until(text, stream, live, seen):
    """Whether the text comes before the slow poll is long overdue."""
    deadline = time.monotonic() + 2 * SLOW_POLL_SECONDS
    for frame in live.frames:  # Heartbeats too.
        if (value := stream.text(frame)) is not None:
            seen.append(value)
        if value == text or time.monotonic() > deadline:
            break
    return text in seen


def stall_readers(stage):
    with contextlib.ExitStack() as stack:
        for _ in range(20):
            stack.enter_context(stage.api.socket("/v1/streams/orders/sse", receive_buffer=4096))
        stage.signals.stalled.set()
        time.sleep(2)
        stage.signals.stalled.clear()
