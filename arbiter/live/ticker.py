"""One timer for all of a worker's readers: heartbeats, deadlines, and peers that have left.

A tick touches only the readers that are due, so those that idle cost nothing in between.
"""

import math
import select
import socket
import time
from contextlib import suppress

from arbiter.concurrency.failures import overloaded
from arbiter.concurrency.primitives import new_lock, new_poll
from arbiter.errors import Unavailable
from arbiter.live.frames import Ending
from arbiter.live.reader import Reader

TICK_SECONDS = 0.5
STALL_SECONDS = 60
#: A reader that was told to end and is still stuck in a write is cut off after this long.
CLOSE_GRACE_SECONDS = 2.0
#: Readers that are due within so short a time of each other are filed together.
_SLOT_SECONDS = 0.05
_PEER_CLOSED = getattr(select, "POLLRDHUP", select.POLLIN)


class Ticker:
    """Keeps a worker's connected readers, and attends to each when its time comes."""

    def __init__(self) -> None:
        #: How many readers may be connected. The rest of the connections are for short requests.
        self.capacity = 10_000
        self.draining = False
        self._lock = new_lock()
        self._readers: dict[Reader, int | None] = {}
        self._by_descriptor: dict[int, Reader] = {}
        self._poll = new_poll(many=True)
        #: The readers that are due in each slot of time, and the first slot that is not yet done.
        self._due: dict[int, set[Reader]] = {}
        self._next_slot = math.floor(time.monotonic() / _SLOT_SECONDS)
        self._on_end = self._schedule  # One object, for all readers to share.

    @property
    def count(self) -> int:
        return len(self._readers)

    @property
    def readers(self) -> list[Reader]:
        with self._lock:
            return list(self._readers)

    def check_room(self) -> None:
        """Raise Unavailable if the worker is leaving, or has as many readers as it may."""
        if self.draining:
            raise Unavailable("the server is shutting down; reconnect shortly")
        if len(self._readers) >= self.capacity:
            raise overloaded("this worker has no room for another stream; reconnect shortly")

    def add(self, reader: Reader) -> None:
        with self._lock:
            self.check_room()
            self._readers[reader], reader.on_end = None, self._on_end
            self._schedule(reader)
            if reader.sock is not None and (descriptor := reader.sock.fileno()) >= 0:
                _limit_stalls(reader.sock)
                self._readers[reader] = descriptor
                self._by_descriptor[descriptor] = reader
                with suppress(FileExistsError):
                    self._poll.register(descriptor, _PEER_CLOSED)

    def remove(self, reader: Reader) -> None:
        with self._lock:
            descriptor = self._readers.pop(reader)
            self._due.get(reader.slot, set()).discard(reader)
            if descriptor is not None and self._by_descriptor.get(descriptor) is reader:
                del self._by_descriptor[descriptor]
                with suppress(OSError):  # A socket that is closed has left by itself.
                    self._poll.unregister(descriptor)

    def drain(self, lingering: bool = False) -> None:
        """Refuse new readers and end the present ones. Those that linger end only if asked."""
        self.draining = True
        for reader in self.readers:
            if lingering or not reader.lingers:
                reader.end(Ending.INTERRUPTED)

    def tick(self) -> None:
        """End the readers whose peer has left, and attend to those that are due."""
        now = time.monotonic()
        with self._lock:
            for descriptor, _ in self._poll.poll(0):
                if reader := self._by_descriptor.get(descriptor):
                    reader.end(Ending.HUNG_UP)
            first, self._next_slot = self._next_slot, math.floor(now / _SLOT_SECONDS) + 1
            for slot in range(first, self._next_slot):
                for reader in self._due.pop(slot, ()):
                    self._attend(reader, now)

    def _attend(self, reader: Reader, now: float) -> None:
        if reader.ending is not None:
            if reader.sock is not None and now >= reader.ended_at + CLOSE_GRACE_SECONDS:
                with suppress(OSError):
                    _cut_off(reader.sock)
        elif now >= reader.cycles_at:
            reader.end(Ending.CYCLED)
        elif now >= reader.heartbeat_at:
            reader.heartbeat_at = max(reader.heartbeat_at + reader.heartbeat_seconds, now)
            reader.wake_for_heartbeat()
        self._schedule(reader)

    def _schedule(self, reader: Reader) -> None:
        when = min(reader.heartbeat_at, reader.cycles_at)
        if reader.ending is not None:
            when = reader.ended_at + CLOSE_GRACE_SECONDS
        with self._lock:
            if reader in self._readers:
                if earlier := self._due.get(reader.slot):
                    earlier.discard(reader)
                reader.slot = max(math.ceil(when / _SLOT_SECONDS), self._next_slot)
                self._due.setdefault(reader.slot, set()).add(reader)


def _cut_off(sock: socket.socket) -> None:
    """Make a stuck write fail. Where a clean close would mean a whole answer, it is a reset."""
    if sock.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1)
    else:
        sock.shutdown(socket.SHUT_RDWR)


def _limit_stalls(sock: socket.socket) -> None:
    """Have a write fail once the peer has taken no byte for a minute, or has vanished."""
    try:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, STALL_SECONDS * 1000)
    except (AttributeError, OSError):  # Not Linux, or not TCP: bound each whole write instead.
        sock.settimeout(STALL_SECONDS)
