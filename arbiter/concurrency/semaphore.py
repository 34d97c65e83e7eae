"""A semaphore whose waiters are served in order."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from arbiter.concurrency.failures import overloaded
from arbiter.concurrency.primitives import new_event, new_lock


class FairSemaphore:
    """A first come, first served semaphore. The standard ones let a busy task jump the queue."""

    #: How often each slot must change hands, on average, during a waiter's timeout for the queue to
    #: count as moving.
    MIN_HANDOVERS_PER_SLOT = 3
    MAX_WAITS = 6

    def __init__(self, count: int = 1) -> None:
        self._count, self._free, self._handovers = count, count, 0
        self._waiters: deque[tuple[threading.Event, float]] = deque()
        self._lock = new_lock()

    @property
    def wait_seconds(self) -> float:
        """How long the first in line has waited so far."""
        with self._lock:
            return time.monotonic() - self._waiters[0][1] if self._waiters else 0.0

    @contextmanager
    def hold(self, seconds: float, refusal: str) -> Iterator[None]:
        """Hold one slot for the block, or raise Unavailable(`refusal`) if none comes in time.

        The timeout is `seconds`, repeated up to `MAX_WAITS` times while the queue is moving.
        """
        mine = None
        with self._lock:
            if self._free:
                self._free -= 1
            else:
                self._waiters.append(mine := (new_event(), time.monotonic()))
        try:
            if mine is not None and not self._wait(mine[0], seconds):
                raise overloaded(refusal)
            yield
        finally:
            with self._lock:
                if mine is not None and not mine[0].is_set():
                    self._waiters.remove(mine)
                elif self._waiters:
                    self._handovers += 1
                    self._waiters.popleft()[0].set()
                else:
                    self._free += 1

    def _wait(self, turn: threading.Event, seconds: float) -> bool:
        """Wait for a slot, and return whether one came. The wait is longer if the queue moves.

        A waiter that was refused would only join the queue again.
        """
        for _ in range(self.MAX_WAITS):
            before = self._handovers
            if turn.wait(seconds):
                return True
            if self._handovers - before < self.MIN_HANDOVERS_PER_SLOT * self._count:
                break
        return False
