"""The janitor: it deletes expired data in small batches, on one worker at a time."""

import time
from collections.abc import Callable

from arbiter.concurrency.failures import log_failure
from arbiter.errors import Unavailable
from arbiter.postgres.database import Database, Transaction
from arbiter.store.idempotency import forget_old_keys
from arbiter.store.upkeep.purge import BATCH_ROWS, purge_chore

#: A cleanup function for the janitor: it does one batch, and returns whether more may be left.
Chore = Callable[[Transaction], bool]

#: How long a chore rests once it has nothing left to do.
REST_SECONDS = 1
#: A chore that fails rests for this many times as long as it took, so the others keep their time.
FAILURE_REST_FACTOR = 10

_TRY_LOCK = "SELECT pg_try_advisory_xact_lock(hashtext('arbiter.janitor'))"


class Janitor:
    """Runs cleanup chores in turn, a batch at a time, under a lock that all workers share.

    Each chore keeps its own pace, so one that fails or never finishes holds up no other.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        #: When each chore is next due, in monotonic time.
        self._due_at: dict[Chore, float] = {}
        self._due_times: list[str] = []
        self.add(purge_chore(), lambda tx: forget_old_keys(tx, BATCH_ROWS) == BATCH_ROWS)

    def add(self, *chores: Chore) -> None:
        # Before the purge, which deletes what they drop.
        self._due_at = dict.fromkeys(chores, 0.0) | self._due_at

    def watch(self, rows: str, moment: str, seconds: float = 0) -> None:
        """Have `lag_seconds` cover some rows, each of which is due `seconds` after its `moment`.

        `rows` is SQL from the table's name onward. An index must order those by `moment`.
        """
        self._due_times.append(f"(SELECT min({moment}) + {seconds * 1000:.0f} FROM arbiter.{rows})")

    def lag_seconds(self) -> float:
        """Return for how long the most overdue of the watched rows has been due."""
        earliest = f"least({', '.join([*self._due_times, 'arbiter.now_ms()'])})"
        return max(0, float(self._db.query(f"SELECT arbiter.now_ms() - {earliest}")[0][0]) / 1000)

    def work(self) -> bool:
        """Run one batch of each chore that is due, and return whether any has more to do."""
        now, unfinished = time.monotonic(), False
        for chore, due_at in sorted(self._due_at.items(), key=lambda item: item[1]):
            if due_at > now:
                break
            if (rest_seconds := self._run_batch(chore)) is None:
                return False
            self._due_at[chore] = time.monotonic() + rest_seconds
            unfinished |= not rest_seconds
        return unfinished

    def _run_batch(self, chore: Chore) -> float | None:
        """Run a chore once, and return its seconds of rest. None if another worker has the lock."""
        began, locked = time.monotonic(), False
        try:
            with self._db.transaction() as tx:
                if not (locked := tx.query(_TRY_LOCK)[0][0]):
                    return None
                return 0 if chore(tx) else REST_SECONDS
        except Exception as error:
            if not locked:  # The database is away, for every chore alike.
                raise
            if not isinstance(error, Unavailable):  # Whoever raises that has reported its cause.
                log_failure("A chore of the janitor's", error)
            return REST_SECONDS + (time.monotonic() - began) * FAILURE_REST_FACTOR
