"""A semaphore whose waiters are served in order."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.errors import Unavailable


class FairSemaphore:
    """A semaphore that is first come, first served. The standard ones let a busy task go first."""

    #: A line is moving if it passes on each slot this often within a waiter's time.
    MOVING_TURNS = 3
    MAX_WAITS = 6

    def __init__(self, count: int = 1) -> None:
        self._count, self._free, self._turns = count, count, 0
        self._waiters: deque[threading.Event] = deque()
        self._lock = new_lock()

    @contextmanager
    def hold(self, seconds: float, refusal: str) -> Iterator[None]:
        """Hold one slot. After `seconds` of waiting for it, raise Unavailable with `refusal`."""
        mine = None
        with self._lock:
            if self._free:
                self._free -= 1
            else:
                self._waiters.append(mine := new_event())
        try:
            if mine is not None and not self._wait(mine, seconds):
                raise Unavailable(refusal)
            yield
        finally:
            with self._lock:
                if mine is not None and not mine.is_set():
                    self._waiters.remove(mine)
                elif self._waiters:
                    self._turns += 1
                    self._waiters.popleft().set()
                else:
                    self._free += 1

    def _wait(self, turn: threading.Event, seconds: float) -> bool:
        """In a line that is moving, wait longer: whoever is refused would only join it again."""
        for _ in range(self.MAX_WAITS):
            before = self._turns
            if turn.wait(seconds):
                return True
            if self._turns - before < self.MOVING_TURNS * self._count:
                break
        return False
