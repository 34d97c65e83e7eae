"""The load of a busy chat: requests that arrive at a steady pace, each on a new connection."""

import json
import math
import re
import secrets
import select
import socket
import time
from collections import Counter
from dataclasses import dataclass, field

from benchmarks.tokens import RATE, THINK_SECONDS, TOKENS

#: How many users take turns, each in a chat of their own.
USERS = 3000
LATE_MS = 250
#: How long the last answers may take after the last request.
DRAIN_SECONDS = 60
PROBES_A_SECOND = 5
_WHOLE = [token.strip().encode() for token in TOKENS]


class Times(Counter):
    """A histogram, in milliseconds."""

    def note(self, seconds):
        self[math.ceil(seconds * 1000)] += 1

    @property
    def p99(self):
        left = self.total() / 100
        for ms in sorted(self, reverse=True):
            if (left := left - self[ms]) < 0:
                return ms
        return math.nan


@dataclass
class Result:
    """Each time counts from when it was due."""

    tokens: Times = field(default_factory=Times)
    first_bytes: Times = field(default_factory=Times)
    refusals: Times = field(default_factory=Times)
    stops: Times = field(default_factory=Times)
    readiness: Times = field(default_factory=Times)
    #: Whether the load was cut short, since too many tokens were late for it to be held.
    gave_up: bool = False

    @property
    def held(self):
        return not (self.gave_up or self.refusals) and self.tokens.p99 < LATE_MS


@dataclass
class _Request:
    sock: socket.socket
    due: float
    #: Where a probe's time goes. None for an answer.
    times: Times | None
    user: int
    received: list = field(default_factory=list)
    tokens: int = 0
    stopped: bool = False


class _Load:
    def __init__(self, port):
        self.result, self.open, self.late = Result(), {}, 0
        self._port, self._poll = port, select.epoll()

    def send(self, line, due, user=0, body="", times=None):
        sock = socket.create_connection(("127.0.0.1", self._port))
        head = f"{line} HTTP/1.1\r\nHost: bench\r\nConnection: close\r\nX-User: {user}\r\n"
        head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
        sock.sendall(f"{head}\r\n{body}".encode())
        self.open[sock.fileno()] = _Request(sock, due, times, user)
        self._poll.register(sock, select.EPOLLIN)

    def ask(self, user, due):
        self.send("POST /api/chat", due, user, json.dumps(turn(str(due))))

    def probe(self, due):
        """Ask for readiness, and stop the answer that has come furthest."""
        self.send("GET /readyz", due, times=self.result.readiness)
        going = (each for each in self.open.values() if each.tokens and not each.stopped)
        if answer := next(going, None):
            answer.stopped = True
            self.send("POST /api/chat/c/stop", due, answer.user, times=self.result.stops)

    def receive(self, seconds):
        tokens = self.result.tokens
        for descriptor, _ in self._poll.poll(max(0, seconds)):
            request = self.open[descriptor]
            data, now = request.sock.recv(2**16), time.monotonic()
            if not data:
                self._finish(self.open.pop(descriptor))
                continue
            if not request.received:
                self._times_for(request, data[9:12]).note(now - request.due)
            request.received.append(data)
            for _ in range(data.count(b"@")):
                ms = int(1000 * (now - request.due - THINK_SECONDS - request.tokens / RATE)) + 1
                tokens[ms] += 1
                self.late += ms >= LATE_MS
                request.tokens += 1

    def _times_for(self, request, status):
        if request.times is self.result.readiness or (request.times is not None and status < b"3"):
            return request.times
        if request.times is None and status in (b"200", b"429"):
            return self.result.first_bytes if status == b"200" else self.result.refusals
        raise RuntimeError(f"a request was answered with {status}")

    def _finish(self, request):
        request.sock.close()
        response = b"".join(request.received)
        if request.times is None and response[9:12] != b"429":
            got = re.findall(rb"@\w\w", response)
            if got != (_WHOLE[: len(got)] if request.stopped else _WHOLE):
                raise RuntimeError(f"an answer did not have each token once: {response[-300:]}")

    def close(self):
        for request in self.open.values():
            request.sock.close()
        self._poll.close()


def turn(text, chat="c", files=()):
    """The body of a request, as `openChat` sends it."""
    parts = [*files, {"type": "text", "text": text}]
    return {"id": chat, "message": {"id": secrets.token_hex(8), "role": "user", "parts": parts}}


def arrive(port, answers, seconds, overloads=False):
    """Send requests for some seconds, at the pace that keeps so many answers streaming at once.

    With `overloads` it goes on whatever is late or refused, and also probes `/readyz` and Stop.
    """
    gap, load = len(TOKENS) / RATE / answers, _Load(port)
    count, sent, probes, began = int(seconds / gap), 0, 0, time.monotonic()
    try:
        while sent < count or load.open:
            if (past := time.monotonic() - began) > seconds + DRAIN_SECONDS:
                raise RuntimeError(f"{len(load.open)} answers have not ended")
            if not overloads and (load.result.refusals or load.late > count * len(TOKENS) / 100):
                load.result.gave_up = True
                break
            while sent < count and sent * gap <= past:
                load.ask(sent % USERS, began + sent * gap)
                sent += 1
            if overloads and probes / PROBES_A_SECOND <= past < seconds:
                load.probe(began + probes / PROBES_A_SECOND)
                probes += 1
            load.receive(sent * gap - past if sent < count else 0.1)
    finally:
        load.close()
    return load.result
