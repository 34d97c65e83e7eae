"""Carries what forked children write to the parent process, which alone stores it.

A child has none of its parent's threads, and must not use its locks or connections. So it only
writes to a pipe. Once that write returns, the message is safe, even if the child is killed next.
"""

import itertools
import os
import pickle
import select
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

from arbiter.concurrency.signals import blocking_term

T = TypeVar("T")

#: Before each chunk of a message: the sender's pid, the message's number, and the chunk's length.
#: A chunk that is not full is the message's last.
_HEADER = struct.Struct("=IQH")
#: The system never mixes a write of this size with another's, so the children need no lock.
CHUNK_BYTES = getattr(select, "PIPE_BUF", 512) - _HEADER.size
#: One read of this size empties a pipe, and so ends at a chunk's end.
PIPE_BYTES = 2**20
POLL_SECONDS = 0.01

_open_relays: set["ForkRelay[Any]"] = set()


class ForkRelay(Generic[T]):
    """Calls `deliver(pid, message)` in this process for what it or its forked children send.

    Messages are delivered one at a time, and each after all that were sent before it.
    """

    def __init__(self, deliver: Callable[[int, T], None]) -> None:
        self._deliver, self._pid, self._lock = deliver, os.getpid(), threading.RLock()
        self._numbers = itertools.count()
        self._unfinished: dict[tuple[int, int], bytearray] = {}
        self._forked = self._closed = False
        self._wake = threading.Event()
        self._reading, self._writing = os.pipe()
        _open_relays.add(self)
        threading.Thread(target=blocking_term(self._poll), daemon=True, name="arbiter").start()

    def in_child(self) -> bool:
        return os.getpid() != self._pid

    def send(self, message: T) -> None:
        """Deliver a message. In a child, raise BrokenPipeError if the parent has closed or died."""
        if not self.in_child():
            with self._lock:
                self._drain()
                self._deliver(self._pid, message)
            return
        if self._closed:
            raise BrokenPipeError
        data, number = pickle.dumps(message), next(self._numbers)
        for start in range(0, len(data) + 1, CHUNK_BYTES):
            chunk = data[start : start + CHUNK_BYTES]
            os.write(self._writing, _HEADER.pack(os.getpid(), number, len(chunk)) + chunk)

    def close(self) -> None:
        """Deliver what the children have sent, and take no more. In a child it does nothing."""
        if not self.in_child():
            with self._lock:
                self._drain()
                if not self._closed:
                    self._closed = True
                    _open_relays.discard(self)
                    os.close(self._reading)
                    os.close(self._writing)
            self._wake.set()

    def _poll(self) -> None:
        self._wake.wait()  # For the first fork, or the close.
        while not self._closed:
            park_if_forked(self._pid)
            with self._lock:
                self._drain()
            time.sleep(POLL_SECONDS)

    def _drain(self) -> None:
        if not self._forked or self._closed:
            return
        try:
            data, offset = os.read(self._reading, PIPE_BYTES), 0
        except BlockingIOError:
            return
        while offset < len(data):
            pid, number, length = _HEADER.unpack_from(data, offset)
            offset += _HEADER.size + length
            message = self._unfinished.setdefault((pid, number), bytearray())
            message += data[offset - length : offset]
            if length < CHUNK_BYTES:
                del self._unfinished[pid, number]
                with suppress(Exception):  # Storing has failed, which the parent's block raises.
                    self._deliver(pid, pickle.loads(message))


def park_if_forked(pid: int) -> None:
    """Block the calling thread for good if it is no longer in the process `pid`.

    Under gevent a thread is a greenlet, so a forked child has a running copy of it. The copy must
    not repeat the parent's work, and `threading` prints a traceback if it ends.
    """
    if os.getpid() != pid:
        threading.Event().wait()


def _after_fork_in_parent() -> None:
    for relay in list(_open_relays):
        if not relay._forked:
            os.set_blocking(relay._reading, False)
            relay._forked = True
            relay._wake.set()


def _after_fork_in_child() -> None:
    # With no reader left but the parent, a write after its close fails, and does not block.
    while _open_relays:
        os.close(_open_relays.pop()._reading)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child)
