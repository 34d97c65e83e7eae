"""Enforcing each API key's limit of open streams, across all workers.

A worker holds a number of a key's slots in one row, which is deleted with its lease. So the slots
of a dead worker free themselves. Readers that arrive together share one round trip.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from arbiter.access.keys import Grant
from arbiter.concurrency.primitives import new_lock
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.errors import OverLimit, Unavailable
from arbiter.postgres.database import BUSY, POOL_WAIT_SECONDS, Database
from arbiter.store.leases import WorkerLease

# A crash of the database may lose the last counts. They are written again, so none waits for disk.
_HOLD = """
SET LOCAL synchronous_commit = off;
SELECT pg_advisory_xact_lock(hashtextextended('arbiter.slots.' || %(key)s, 0));
INSERT INTO arbiter.stream_slots (key_id, worker_id, held)
SELECT %(key)s, id, greatest(%(open)s, least(%(wanted)s, %(limit)s - (
    SELECT coalesce(sum(held), 0) FROM arbiter.stream_slots
    WHERE key_id = %(key)s AND worker_id <> %(worker)s)))
FROM arbiter.workers WHERE id = %(worker)s FOR KEY SHARE
ON CONFLICT (key_id, worker_id) DO UPDATE SET held = excluded.held
RETURNING held
"""


@dataclass(eq=False)
class _KeySlots:
    """This worker's count of one API key's stream slots: in use, waited for, and reserved."""

    key_id: str
    limit: int
    open: int = 0
    waiting: int = 0
    #: How many of the key's slots this worker has reserved in its `stream_slots` row.
    held: int = 0
    #: The worker lease under which `held` was written. Empty if the row must be written again.
    lease_id: str = ""
    mutex: FairSemaphore = field(default_factory=FairSemaphore)


class StreamQuota:
    """Hands out stream slots to this worker's readers, reserving them in the database."""

    def __init__(self, db: Database, lease: WorkerLease) -> None:
        self._db, self._lease = db, lease
        self._lock = new_lock()
        self._by_key: dict[str, _KeySlots] = {}

    def take(self, grant: Grant) -> Callable[[], None]:
        """Take one of an API key's stream slots, or raise OverLimit if none is free.

        Returns a function that gives the slot back, and never blocks.
        """
        with self._lock:
            slots = self._by_key.setdefault(
                grant.key_id, _KeySlots(grant.key_id, grant.max_streams)
            )
            slots.waiting += 1
        try:
            with slots.mutex.hold(POOL_WAIT_SECONDS, BUSY):
                if slots.open >= slots.held or slots.lease_id != self._lease.id:
                    self._hold(slots, slots.open + slots.waiting)
                with self._lock:
                    if slots.open >= slots.held:
                        raise OverLimit(f"this key is at its limit of open streams, {slots.limit}")
                    slots.open += 1
        finally:
            with self._lock:
                slots.waiting -= 1
        return lambda: self._release(slots)

    def release_unused(self) -> None:
        """Give up the reserved stream slots that no reader uses, so other workers can have them."""
        for slots in list(self._by_key.values()):
            if slots.held > slots.open + slots.waiting or slots.lease_id != self._lease.id:
                with slots.mutex.hold(POOL_WAIT_SECONDS, BUSY):
                    self._hold(slots, slots.open)
            with self._lock:
                if not (slots.held or slots.open or slots.waiting):
                    del self._by_key[slots.key_id]

    def rewrite_counts(self) -> None:
        """Mark every key's slot count to be written again, in case a database crash lost it."""
        for slots in list(self._by_key.values()):
            slots.lease_id = ""

    def _release(self, slots: _KeySlots) -> None:
        with self._lock:
            slots.open -= 1

    def _hold(self, slots: _KeySlots, wanted: int) -> None:
        lease_id, slots.lease_id = self._lease.id, ""
        counts = {"open": slots.open, "wanted": wanted, "limit": slots.limit}
        if not (rows := self._db.query(_HOLD, counts | {"key": slots.key_id, "worker": lease_id})):
            raise Unavailable("this worker is renewing its lease; try again shortly")
        slots.held, slots.lease_id = rows[0][0], lease_id
