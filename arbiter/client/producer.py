"""The background thread that sends buffered output in batches, and renews the lease meanwhile."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from arbiter.client.forks import park_if_forked
from arbiter.concurrency.flag import Flag
from arbiter.concurrency.signals import blocking_term
from arbiter.errors import Conflict, NotFound

T = TypeVar("T")

BATCH_ITEMS = 1000
#: Small enough for a proxy's usual limit of 1 MB, even with each character escaped.
BATCH_CHARACTERS = 2**17
#: A task that is this far ahead of the database is slowed down. It is never stopped: it may hold
#: the lock of a logging handler, and the thread that stores may be waiting for that lock.
QUEUED_CHARACTERS = 8 * 2**20
SLOWED_CHARACTERS_PER_SECOND = 2**20
PAUSE_SECONDS = 0.01
BLOCK_LEFT = "the block has been left, and with it the run has ended"


class Buffer(Protocol[T]):
    """Holds a producer's items until they are sent: a `MemoryBuffer`, or a `Spool` on disk."""

    def add(self, item: T, size: int, /) -> None: ...
    def next_batch(self) -> list[T]: ...
    def has_batch(self) -> bool: ...
    def is_full(self) -> bool: ...


class MemoryBuffer(Generic[T]):
    """A queue of unsent items in memory. The producer's lock guards it."""

    def __init__(self) -> None:
        self._queue: deque[tuple[T, int]] = deque()
        self._size = 0

    def add(self, item: T, size: int) -> None:
        self._queue.append((item, size + 100))
        self._size += size + 100

    def next_batch(self) -> list[T]:
        batch: list[T] = []
        room = BATCH_CHARACTERS
        while self._queue and len(batch) < BATCH_ITEMS and (not batch or self._queue[0][1] <= room):
            item, size = self._queue.popleft()
            batch.append(item)
            room, self._size = room - size, self._size - size
        return batch

    def has_batch(self) -> bool:
        return bool(self._queue)

    def is_full(self) -> bool:
        return self._size >= QUEUED_CHARACTERS


class _StoringThread(threading.Thread):
    pass


def is_storing() -> bool:
    """Whether the caller is running on a producer's background thread."""
    return isinstance(threading.current_thread(), _StoringThread)


class Producer(Generic[T]):
    """Sends the items of a run or a job log from a background thread, in batches.

    The thread calls `begin`, then `store` with each batch, and last the `end` given to `close`.
    After `renew_seconds` with nothing to send, it renews the lease by storing an empty batch.
    These functions retry transient errors themselves, and raise Conflict or NotFound once someone
    else has ended the run. Any exception stops the thread.
    """

    def __init__(
        self,
        store: Callable[[list[T]], object],
        renew_seconds: float,
        buffer: Buffer[T] | None = None,
        pause_seconds: float = PAUSE_SECONDS,
        begin: Callable[[], object] = lambda: None,
    ) -> None:
        #: Set once nothing more will be stored.
        self.stopped = Flag()
        #: The Conflict or NotFound that showed that someone else has ended the run, if one did.
        self.ended_by: Conflict | NotFound | None = None
        self._store, self._buffer = store, buffer or MemoryBuffer[T]()
        self._renew_seconds, self._pause_seconds = renew_seconds, pause_seconds
        self._changed, self._pid = threading.Condition(), os.getpid()
        self._end: Callable[[], object] | None = None
        self._failure: Exception | None = None
        self._thread = _StoringThread(
            target=blocking_term(self._run), args=[begin], daemon=True, name="arbiter"
        )
        self._thread.start()

    def add(self, item: T, size: int) -> None:
        """Buffer an item of `size` characters. If the buffer is full, wait a moment first."""
        with self._changed:
            longest = PAUSE_SECONDS + size / SLOWED_CHARACTERS_PER_SECOND
            self._changed.wait_for(lambda: not self._buffer.is_full() or self.stopped, longest)
            if self._failure:
                raise self._failure
            if self._end:
                raise Conflict(BLOCK_LEFT)
            if not self.stopped:
                self._buffer.add(item, size)
                self._changed.notify_all()

    def close(self, end: Callable[[], object]) -> None:
        """Tell the thread to drain the buffer, call `end` and exit. Do not wait for it."""
        with self._changed:
            self._end = end
            self._changed.notify_all()

    def join(self, seconds: float | None = None) -> bool:
        """Wait for the thread to exit, and return whether it has."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def finish(self, end: Callable[[], object] = lambda: None) -> None:
        """Drain the buffer, call `end`, and raise the exception if storing failed."""
        self.close(end)
        self.join()
        if self._failure:
            raise self._failure

    def _run(self, begin: Callable[[], object]) -> None:
        try:
            begin()
            while (batch := self._next_batch()) is not None:
                self._store(batch)
                if not self._buffer.has_batch() and not self._end:
                    time.sleep(self._pause_seconds)  # So that a quick task's writes share a commit.
            if self._end and not self.stopped:
                self._end()
        except Exception as error:
            with self._changed:
                if isinstance(error, Conflict | NotFound):
                    self.ended_by = error
                else:
                    self._failure = error
                self.stopped.set()
                self._changed.notify_all()

    def _next_batch(self) -> list[T] | None:
        """Wait for a batch. It is empty if the lease is due, and None once closed and drained."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._buffer.has_batch() or self._end, self._renew_seconds
            )
            park_if_forked(self._pid)
            batch = self._buffer.next_batch()
            self._changed.notify_all()
            return None if self._end and not batch else batch
