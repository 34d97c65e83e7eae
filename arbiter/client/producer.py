"""A thread that stores what a task writes, in batches, and keeps its lease meanwhile."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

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


class _StoringThread(threading.Thread):
    pass


def is_storing() -> bool:
    """Whether the caller is some producer's thread."""
    return isinstance(threading.current_thread(), _StoringThread)


class Producer(Generic[T]):
    """`store` renews the lease, also when it is given no items. It retries passing faults itself,
    and raises Conflict or NotFound once someone else has ended the run."""

    def __init__(self, store: Callable[[list[T]], object], renew_seconds: float) -> None:
        #: Set once nothing more will be stored.
        self.over = Flag()
        self._store, self._renew_seconds = store, renew_seconds
        self._queue: deque[tuple[T, int]] = deque()
        self._queued = 0
        self._changed = threading.Condition()
        self._closing = False
        self._failure: Exception | None = None
        self._thread = _StoringThread(target=blocking_term(self._run), daemon=True, name="arbiter")
        self._thread.start()

    def add(self, item: T, size: int) -> None:
        with self._changed:
            longest = PAUSE_SECONDS + size / SLOWED_CHARACTERS_PER_SECOND
            self._changed.wait_for(lambda: self._queued < QUEUED_CHARACTERS or self.over, longest)
            if self._failure:
                raise self._failure
            if self._closing:
                raise Conflict("the block has been left, and with it the run has ended")
            if not self.over:
                self._queue.append((item, size + 100))
                self._queued += size + 100
                self._changed.notify_all()

    def finish(self) -> bool:
        """Store what is queued. Says whether the run is still ours to end."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        if self._failure:
            raise self._failure
        return not self.over

    def _run(self) -> None:
        try:
            while (batch := self._next_batch()) or not self._closing or self._queue:
                self._store(batch)
                if not self._queue and not self._closing:
                    time.sleep(PAUSE_SECONDS)  # So that a quick task's writes share a commit.
        except Exception as error:
            with self._changed:
                self._failure = None if isinstance(error, Conflict | NotFound) else error
                self.over.set()
                self._changed.notify_all()

    def _next_batch(self) -> list[T]:
        batch: list[T] = []
        size = 0
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing, self._renew_seconds)
            while self._queue and len(batch) < BATCH_ITEMS:
                if batch and size + self._queue[0][1] > BATCH_CHARACTERS:
                    break
                item, its_size = self._queue.popleft()
                batch.append(item)
                size += its_size
            self._queued -= size
            self._changed.notify_all()
        return batch
