"""A crowd joins one stream: how often each is sent the viewers, and how the worker holds up."""

import contextlib
import itertools
import re
import selectors
import socket
import statistics
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import httpx

from benchmarks.servers import Answers
from tests.support.postgres import Cluster

CROWD, JOIN_SECONDS, WATCH_SECONDS, LIMIT_SECONDS = 5000, 10, 13, 90
SO_TIMESTAMPNS = 35
WORK = "5,000 join a stream in 10 s"
VIEWERS, READERS = "Arbiter, as viewers", "Arbiter, as plain readers"
#: The start of a list of viewers, or a timed event. A frame's first lines arrive together.
FRAME = re.compile(rb'stream\.viewers\ndata: \{"count": ?(\d+)|timed\ndata: ([\d.]+)\n')


class ViewersApp(Answers):
    app = "benchmarks.viewers_app:app"


@dataclass
class Member:
    """One of the crowd, with the times at which it asked, was answered, and got each list."""

    number: int
    asked_at: float
    opened_at: float = 0
    lists_at: list[float] = field(default_factory=list)
    count: int = 0
    retries: int = 0


def _connect(port, path):
    sock = socket.create_connection(("127.0.0.1", port))
    sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    sock.sendall(f"GET {path} HTTP/1.1\r\nHost: bench\r\n\r\n".encode())
    return sock


def _receive(sock):
    """Return what has come, and when the kernel got it, so that this loop's own lag is left out."""
    received, stamps, *_ = sock.recvmsg(2**16, 64)
    seconds, nanoseconds = struct.unpack("ll", stamps[0][2]) if stamps else (time.time(), 0)
    return received, seconds + nanoseconds / 1e9


def _join(port, path, is_complete):
    """Connect the crowd at an even pace, and read until each member is complete.

    Returns the members, and the delay of each event that was published to an open response.
    """

    def connect(member):
        sock = stack.enter_context(_connect(port, f"{path}/{member.number}"))
        selector.register(sock, selectors.EVENT_READ, member)

    members, delays, began = [], [], time.time()
    with contextlib.ExitStack() as stack, selectors.DefaultSelector() as selector:
        while (past := time.time() - began) < WATCH_SECONDS or not all(map(is_complete, members)):
            if past > LIMIT_SECONDS:
                raise RuntimeError(f"only {sum(map(is_complete, members))} have joined {path}")
            while len(members) < CROWD * min(1, past / JOIN_SECONDS):
                members.append(Member(len(members), time.time()))
                connect(members[-1])
            for key, _ in selector.select(0.01):
                member, (received, at) = key.data, _receive(key.fileobj)
                if not received:  # An overloaded worker has asked it to come back.
                    selector.unregister(key.fileobj).fileobj.close()
                    member.opened_at, member.lists_at, member.count = 0, [], 0
                    member.retries += 1
                    connect(member)
                    continue
                if not (member.opened_at or received.startswith(b"HTTP/1.1 200")):
                    raise RuntimeError(f"a reader of {path} was refused: {received}")
                member.opened_at = member.opened_at or at
                for count, sent_at in FRAME.findall(received):
                    if count:
                        member.count = int(count)
                        member.lists_at.append(at)
                    elif float(sent_at) > member.opened_at:
                        delays.append(at - float(sent_at))
    return members, delays


def _time_requests(url, per_second, request, joined):
    """Repeat a request until the crowd has joined, and time each from when it was due."""
    times, due = [], time.monotonic()
    with httpx.Client(base_url=url, timeout=LIMIT_SECONDS) as http:
        while not joined.wait(max(0, due - time.monotonic())):
            request(http).raise_for_status()
            times.append(time.monotonic() - due)
            due += 1 / per_second
    return times


def _p99_ms(seconds):
    return 1000 * statistics.quantiles(seconds, n=100, method="inclusive")[-1]


def _measure(report, server, system):
    def publish(http):
        return http.post(f"/publish/ticket/{time.time()}")

    def note(what, unit, value):
        report.note(f"{WORK}: {what}", unit, system, value)

    worker = server.worker
    used = sum(worker.cpu_times()[:2])
    joined = threading.Event()
    with ThreadPoolExecutor(2) as pool, contextlib.ExitStack() as stack:
        stack.callback(joined.set)
        plain = pool.submit(_time_requests, server.url, 10, lambda http: http.get("/plain"), joined)
        publishing = pool.submit(_time_requests, server.url, 1, publish, joined)
        if system == VIEWERS:
            members, delays = _join(server.port, "/watch/ticket", lambda one: one.count == CROWD)
        else:
            members, delays = _join(server.port, "/read/ticket", lambda one: one.opened_at)
    publishing.result()
    note("the worker's CPU time", "s", sum(worker.cpu_times()[:2]) - used)
    note("asked to reconnect", "times", sum(member.retries for member in members))
    note("until a response opens, p99", "ms", _p99_ms([m.opened_at - m.asked_at for m in members]))
    note("a plain request, p99", "ms", _p99_ms(plain.result()))
    note("an event's delivery, p99", "ms", _p99_ms(delays))
    if system == VIEWERS:
        lists = [member.lists_at for member in members]
        gaps = [b - a for times in lists for a, b in itertools.pairwise(times)]
        rates = [(len(times) - 1) / (times[-1] - times[0]) for times in lists if len(times) > 1]
        note("the shortest gap between two lists", "ms", 1000 * min(gaps))
        note("the most lists for one viewer", "a second", max(rates))
        note("until all have the full count", "s", max(map(max, lists)) - members[0].asked_at)


def viewers(bench):
    with contextlib.closing(Cluster()) as cluster:
        for _, system in itertools.product(bench.rounds, (VIEWERS, READERS)):
            # A server and a database for each, so that no crowd is still leaving.
            with ViewersApp(bench.folder, cluster.new_database()) as server:
                _measure(bench.report, server, system)
    most = bench.report.works[f"{WORK}: the most lists for one viewer"].runs[VIEWERS]
    bench.report.target(f"{WORK}: the most lists a second for one viewer", max(most), "≤", 1)
