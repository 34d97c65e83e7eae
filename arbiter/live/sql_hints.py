"""Sending the hints for events that were published from SQL.

A SQL writer cannot send a hint after its commit, and a NOTIFY inside it would make all commits
queue. So it leaves the hint in the table `sql_hints`, and notifies only if no worker is polling
that table. Two advisory locks keep a hint from being left behind:

- A writer holds `sql_writers`, shared, until it has committed, and only then looks for a poller.
- The poller holds `sql_poller`. To stop, it releases that, sees that no writer is in flight, and
  drains the table once more.

The other workers stand by until they have had the lock themselves, in case the poller dies.
"""

import logging
import time
from collections import Counter
from typing import Any

from psycopg2.errors import InsufficientPrivilege

from arbiter.postgres.connections import describe
from arbiter.store.hints import CHANNEL, HINTS_PER_PAYLOAD, OUTSIDE

log = logging.getLogger("arbiter")

#: The payload of a SQL writer's NOTIFY. It holds no hint, so the release before ignores it.
WAKE = "sql"
POLL_SECONDS = 0.01
STAND_BY_SECONDS = 0.25
#: How long the poller goes on after the last hint, so that steady writers need not notify.
LINGER_SECONDS = 0.1

# It is one transaction, so a hint is not deleted unless it is sent. A row that the next writer has
# locked is sent too, but stays: that of a busy stream is locked nearly all the time.
_PREPARE = f"""
SET default_transaction_isolation = 'read committed';
SET synchronous_commit = off; SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
PREPARE drain_sql_hints AS WITH found AS (
    SELECT key, last_seq, row_number() OVER (ORDER BY key) / {HINTS_PER_PAYLOAD} AS payload
    FROM arbiter.sql_hints
), gone AS (
    DELETE FROM arbiter.sql_hints WHERE key = ANY(ARRAY(
        SELECT key FROM arbiter.sql_hints WHERE key = ANY(ARRAY(SELECT key FROM found))
        FOR UPDATE SKIP LOCKED))
    RETURNING appended
), sent AS (
    SELECT pg_notify('{CHANNEL}', '{OUTSIDE} ' || string_agg(key || ':' || last_seq, ' '))
    FROM found GROUP BY payload
)
SELECT (SELECT count(*) FROM sent), (SELECT coalesce(sum(appended), 0)::bigint FROM gone)
"""
_BECOME_POLLER = "SELECT pg_try_advisory_lock(hashtext('arbiter.sql_poller'))"
_RESIGN = "SELECT pg_advisory_unlock(hashtext('arbiter.sql_poller'))"
_NO_WRITER = "SELECT pg_try_advisory_xact_lock(hashtext('arbiter.sql_writers'))"


class SqlHints:
    """Polls for SQL writers' hints on a worker's LISTEN connection, while any are active."""

    def __init__(self, cursor: Any, counts: Counter[str]) -> None:
        self._cursor, self._counts = cursor, counts
        #: Whether there is anything to do. It begins true, for what was left while nobody listened.
        self._awake = True
        self._is_prepared = self._is_poller = False
        self._linger_until = 0.0
        self._notified = False

    def is_due(self) -> bool:
        """Return whether a writer has notified since the last `work`."""
        return self._notified

    def notice(self, payload: str) -> None:
        """Take note of a NOTIFY, if it is a SQL writer's."""
        if payload == WAKE:
            self._awake = self._notified = True
            self._linger_until = time.monotonic() + LINGER_SECONDS

    def work(self) -> float | None:
        """Send the hints that wait. Return the seconds until the next call, or None if idle."""
        self._notified = False
        if not self._awake:
            return None
        try:
            self._drain()
        except InsufficientPrivilege as error:  # All other hints must still get through.
            log.warning("Events that are published from SQL will be late: %s", describe(error))
            self._awake = False
            return None
        self._is_poller = self._is_poller or self._ask(_BECOME_POLLER)
        if not self._is_poller:
            return STAND_BY_SECONDS
        if time.monotonic() > self._linger_until:
            self._is_poller = not self._ask(_RESIGN)
            self._awake = not self._ask(_NO_WRITER) or self._drain()
        return POLL_SECONDS if self._awake else None

    def _drain(self) -> bool:
        """Send all hints in the table, and return whether there were any."""
        if not self._is_prepared:
            self._cursor.execute(_PREPARE)
            self._is_prepared = True
        self._cursor.execute("EXECUTE drain_sql_hints")
        payloads, appended = self._cursor.fetchone()
        self._counts["appended_events_total"] += appended
        if payloads:
            self._linger_until = time.monotonic() + LINGER_SECONDS
        return bool(payloads)

    def _ask(self, sql: str) -> bool:
        self._cursor.execute(sql)
        return bool(self._cursor.fetchone()[0])
