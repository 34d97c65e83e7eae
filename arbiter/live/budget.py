"""The one budget for the memory that a worker's replays hold.

A replay holds its page until its reader has taken it. So pages are large only while there is plenty
of room, and near the limit the readers that have stalled longest are cut off. They can resume.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from arbiter.concurrency.failures import report
from arbiter.concurrency.primitives import new_lock
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.live.frames import Ending
from arbiter.live.reader import Reader
from arbiter.postgres.database import BUSY, POOL_WAIT_SECONDS

BUDGET_BYTES = 320 * 2**20
#: The shares of the budget up to which any replay gets large pages, and from which some are cut.
ROOMY_SHARE, FULL_SHARE = 0.25, 0.8
#: How long a reader must have been at one page to count as stalled.
STALLED_SECONDS = 2.0
#: How many pages are read at once. Only then is their size known, so this bounds the overshoot.
READS_AT_ONCE = 4


class ReplayBudget:
    """Counts the bytes that each of one worker's replays holds."""

    def __init__(self) -> None:
        self.used = 0
        self._lock, self._reads = new_lock(), FairSemaphore(READS_AT_ONCE)
        #: Each reader's bytes and since when it has held them, the earliest first.
        self._held: dict[Reader, tuple[int, float]] = {}

    @property
    def is_roomy(self) -> bool:
        return self.used < BUDGET_BYTES * ROOMY_SHARE

    @property
    def is_full(self) -> bool:
        return self.used > BUDGET_BYTES * FULL_SHARE

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Wait until there is room to read a page in the block, which must then `hold` it."""
        with self._reads.hold(POOL_WAIT_SECONDS, BUSY):
            self._cut_off_stalled()
            while self.used > BUDGET_BYTES:
                time.sleep(0.05)
                self._cut_off_stalled()
            yield

    def hold(self, reader: Reader, size: int) -> None:
        """Record how many bytes a reader holds now, in place of what it held."""
        with self._lock:
            self.used += size - self._held.pop(reader, (0, 0))[0]
            if size:
                self._held[reader] = size, time.monotonic()

    def _cut_off_stalled(self) -> None:
        excess, stalled_at = self.used - BUDGET_BYTES * FULL_SHARE, time.monotonic()
        with self._lock:
            for reader, (size, since) in self._held.items():
                if excess <= 0 or since > stalled_at - STALLED_SECONDS:
                    return
                if reader.ending is None:
                    report("overloaded", "replays", "Cutting off stalled replays, to free memory")
                    reader.end(Ending.INTERRUPTED)
                excess -= size
