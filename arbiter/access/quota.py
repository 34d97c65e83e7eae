"""Each key's limit of open streams, over all workers.

A worker holds a number of a key's slots in one row that hangs from its lease, so the slots of a
dead worker free themselves. Readers that arrive together share one round trip.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from arbiter import concurrency
from arbiter.access.keys import Grant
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
class _Share:
    key_id: str
    limit: int
    open: int = 0
    waiting: int = 0
    #: What our row says, under this lease. An empty lease means that it is in doubt.
    held: int = 0
    lease_id: str = ""
    turn: concurrency.Turns = field(default_factory=concurrency.Turns)


class StreamQuota:
    def __init__(self, db: Database, lease: WorkerLease) -> None:
        self._db, self._lease = db, lease
        self._guard = concurrency.new_guard()
        self._shares: dict[str, _Share] = {}

    def take(self, grant: Grant) -> Callable[[], None]:
        """Take one of the key's slots. The result gives it back, and never waits."""
        with self._guard:
            share = self._shares.setdefault(grant.key_id, _Share(grant.key_id, grant.max_streams))
            share.waiting += 1
        try:
            with share.turn.take(POOL_WAIT_SECONDS, BUSY):
                if share.open >= share.held or share.lease_id != self._lease.id:
                    self._hold(share, share.open + share.waiting)
                with self._guard:
                    if share.open >= share.held:
                        raise OverLimit(f"this key is at its limit of open streams, {share.limit}")
                    share.open += 1
        finally:
            with self._guard:
                share.waiting -= 1
        return lambda: self._release(share)

    def give_back(self) -> None:
        """Let the other workers have the slots that readers have left."""
        for share in list(self._shares.values()):
            if share.held > share.open + share.waiting or share.lease_id != self._lease.id:
                with share.turn.take(POOL_WAIT_SECONDS, BUSY):
                    self._hold(share, share.open)
            with self._guard:
                if not (share.held or share.open or share.waiting):
                    del self._shares[share.key_id]

    def restate(self) -> None:
        """Have every count written again, in case the database has lost it."""
        for share in list(self._shares.values()):
            share.lease_id = ""

    def _release(self, share: _Share) -> None:
        with self._guard:
            share.open -= 1

    def _hold(self, share: _Share, wanted: int) -> None:
        lease_id, share.lease_id = self._lease.id, ""
        counts = {"open": share.open, "wanted": wanted, "limit": share.limit}
        if not (rows := self._db.query(_HOLD, counts | {"key": share.key_id, "worker": lease_id})):
            raise Unavailable("this worker is renewing its lease; try again shortly")
        share.held, share.lease_id = rows[0][0], lease_id
