"""What clients can do to the servers: stall, and ask for too much."""

import asyncio
import contextlib
import json
import socket
import time
import uuid
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import httpx

from arbiter.client import Client
from tests.faults.chat_history import Turn
from tests.faults.chats import CHATS, post_body
from tests.faults.history import STALL_SECONDS, History
from tests.support.dialects import NamedStream
from tests.support.sse import Api, parse
from tests.support.waiting import until

STALLED_SOCKETS, CHECKED_READERS = 200, 4
#: A replay of 4 KB events that is larger than a connection's buffers.
LARGE_EVENTS, PADDING = 3000, "x" * 4000
CROWD, CROWD_SECONDS = 1200, 3
_STORED = """SELECT chat_id, body, status FROM arbiter.conversations
             JOIN arbiter.messages ON conversation = id WHERE chat_id = ANY(%s) ORDER BY n"""
_RUNNING = "SELECT chat_id FROM arbiter.conversations WHERE running AND chat_id = ANY(%s)"


def stall_readers(stage):
    with contextlib.ExitStack() as stack:
        for _ in range(20):
            stack.enter_context(stage.api.socket("/v1/streams/orders/sse", receive_buffer=4096))
        stage.signals.stalled.set()
        stack.callback(stage.signals.stalled.clear)
        time.sleep(2)


def stall_in_large_replay(stage):
    """Most only hold their sockets. A few read on afterwards, and resume if they were cut off."""
    stream = NamedStream(stage.api, "large")
    with Client(str(stage.api.base_url), stage.api.key) as producer:
        for first in range(0, LARGE_EVENTS, 500) if not stage.exercised["stalled replays"] else ():
            texts = [f"{number} {PADDING}" for number in range(first, first + 500)]
            producer.post(stream.write_path, stream.body(texts))
    history = History({str(number): (0, number) for number in range(LARGE_EVENTS)})
    with (
        stage.keeping_leases(),
        ThreadPoolExecutor(CHECKED_READERS) as pool,
        contextlib.ExitStack() as stack,
    ):
        # Past nginx, which has too few connections for them.
        apis = [stack.enter_context(Api(server.url, stage.api.key)) for server in stage.servers]
        for number in range(STALLED_SOCKETS):
            stack.enter_context(apis[number % len(apis)].socket(stream.path, receive_buffer=4096))
        ways = [stage.api, *apis][:CHECKED_READERS]
        for seen, cuts in pool.map(lambda api: _stall_and_resume(stream, api), ways):
            history.readers.append(seen)
            stage.exercised["stalled readers that resumed after a cut"] += bool(cuts)
    stage.histories.append(history)
    stage.exercised["stalled replays"] += STALLED_SOCKETS + len(ways)


def _stall_and_resume(stream, api):
    """The events that a reader got, and how often it had to connect again."""
    seen, last_id, cuts, deadline = [], None, 0, time.monotonic() + 60
    while time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError), stream.follow(last_id, via=api) as replay:
            for frame in parse(replay.response.iter_bytes(), may_be_cut=True):
                last_id = frame.id or last_id
                if text := stream.text(frame):
                    seen.append(text.removesuffix(f" {PADDING}"))
                    if len(seen) == 1:
                        time.sleep(STALL_SECONDS + 2)
                if last_id == str(LARGE_EVENTS) or time.monotonic() > deadline:
                    return seen, cuts
        cuts += 1
        time.sleep(0.1)
    return seen, cuts


def overload(stage):
    """A crowd opens chats. Each user posts again after a 429, for as long as the rush lasts."""
    turns = {name: Turn(name, admitted=False) for name in (uuid.uuid4().hex for _ in range(CROWD))}
    sql, names = stage.databases.sql, [[json.dumps(name) for name in turns]]  # As they are stored.

    def have_ended():
        time.sleep(0.25)
        return not sql(_RUNNING, names)

    with stage.keeping_leases():
        asyncio.run(_rush([server.port for server in stage.servers], turns.values()))
        with contextlib.suppress(AssertionError):  # They are counted.
            until(have_ended, 90)
    messages, running = defaultdict(list), {json.loads(name) for (name,) in sql(_RUNNING, names)}
    for name, body, status in sql(_STORED, names):
        messages[json.loads(name)].append(json.loads(body) | {"status": status})
    for name, turn in turns.items():
        turn.find_in(messages[name])
        turn.running = name in running
        stage.exercised["chats admitted in an overload"] += turn.admitted
        stage.exercised["chats refused in an overload"] += turn.refused
    stage.turns += turns.values()


async def _rush(ports, turns):
    ends = time.monotonic() + CROWD_SECONDS

    async def user(number, turn):
        await asyncio.sleep(number / CROWD * CROWD_SECONDS)
        while (answer := await _post(ports[number % len(ports)], turn)).status_code == 429:
            if time.monotonic() + (pause := float(answer.headers["Retry-After"])) > ends:
                break
            await asyncio.sleep(pause)
        turn.admitted, turn.refused = answer.status_code == 200, answer.status_code == 429

    async with asyncio.timeout(90):
        await asyncio.gather(*(user(number, turn) for number, turn in enumerate(turns)))


async def _post(port, turn):
    """Post on a bare socket, which costs far less than its answer, and leave after the headers."""
    body = json.dumps(post_body(turn.message_id, turn.message_id))
    head = f"Host: test\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    # With no wait in between: gunicorn closes a connection that is silent for its keep-alive time.
    sock = socket.create_connection(("127.0.0.1", port))
    sock.sendall(f"POST {CHATS} HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
    reader, writer = await asyncio.open_connection(sock=sock)
    with contextlib.closing(writer):
        status, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    return httpx.Response(int(status.split()[1]), headers=[line.split(": ", 1) for line in lines])
