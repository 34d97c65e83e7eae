"""The janitor: it removes what is due, in small batches, on one worker at a time."""

from collections.abc import Callable

from arbiter.store.database import Transaction
from arbiter.store.idempotency import forget_old_keys
from arbiter.store.log import Log
from arbiter.store.purge import BATCH_ROWS, purge_events

#: Does one batch of cleaning, and says whether more may be waiting.
Chore = Callable[[Transaction], bool]


class Janitor:
    def __init__(self, log: Log) -> None:
        self._log = log
        self.chores: list[Chore] = [
            purge_events,
            lambda tx: forget_old_keys(tx, BATCH_ROWS) == BATCH_ROWS,
        ]

    def work(self) -> bool:
        more = False
        for chore in reversed(self.chores):  # What the later ones let go of is purged last.
            with self._log.db.transaction() as tx:
                [(alone,)] = tx.query(
                    "SELECT pg_try_advisory_xact_lock(hashtext('arbiter.janitor'))"
                )
                if not alone:
                    return False
                more |= chore(tx)
        return more
