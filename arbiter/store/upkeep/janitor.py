"""The janitor: it deletes expired data in small batches, on one worker at a time."""

import time
from collections.abc import Callable

from arbiter.postgres.database import Database, Transaction
from arbiter.store.idempotency import forget_old_keys
from arbiter.store.upkeep.purge import BATCH_ROWS, purge_events

#: A cleanup function for the janitor: it does one batch, and returns whether more may be left.
Chore = Callable[[Transaction], bool]

#: The janitor's pause after a round, as a multiple of the round's duration. It bounds the share of
#: time that a large database spends on cleanup.
PAUSE_FACTOR = 10
MAX_PAUSE_SECONDS = 60

_TRY_LOCK = "SELECT pg_try_advisory_xact_lock(hashtext('arbiter.janitor'))"


class Janitor:
    """Runs cleanup chores in rounds, a batch at a time, under a lock that all workers share."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._chores: list[Chore] = [
            purge_events,
            lambda tx: forget_old_keys(tx, BATCH_ROWS) == BATCH_ROWS,
        ]
        self._unfinished: list[Chore] = []
        self._began_at = self._paused_until = 0.0

    def add(self, *chores: Chore) -> None:
        self._chores[:0] = chores  # Before the purge, which deletes what they drop.

    def work(self) -> bool:
        """Run one batch of each unfinished chore, and return whether the round has more to do."""
        if not self._unfinished:
            if time.monotonic() < self._paused_until:
                return False
            self._unfinished, self._began_at = list(self._chores), time.monotonic()
        chores, self._unfinished = self._unfinished, []
        for chore in chores:
            with self._db.transaction() as tx:
                if not tx.query(_TRY_LOCK)[0][0]:
                    return False
                if chore(tx):
                    self._unfinished.append(chore)
        now = time.monotonic()
        self._paused_until = now + min((now - self._began_at) * PAUSE_FACTOR, MAX_PAUSE_SECONDS)
        return bool(self._unfinished)
