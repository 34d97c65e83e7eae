"""Metrics, summed in the database so that they cover all workers on all hosts."""

import math
import os
import time
from bisect import bisect_left
from collections import Counter
from contextlib import suppress

import psycopg2
from sqlalchemy import BigInteger, Column, Table, Text

from arbiter.concurrency.primitives import cooperative, new_lock
from arbiter.concurrency.signals import blocking_term
from arbiter.concurrency.tasks import spawn
from arbiter.errors import Unavailable
from arbiter.postgres.database import Database
from arbiter.postgres.models import metadata

SAVE_SECONDS = 1
LAG_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, math.inf)

counters = Table(
    "counters",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", BigInteger, nullable=False),
)

_ADD = """
SET LOCAL synchronous_commit = off;
INSERT INTO arbiter.counters AS known SELECT unnest(%s::text[]), unnest(%s::bigint[])
ON CONFLICT (name) DO UPDATE SET value = known.value + excluded.value
"""
_TOTALS = """
SELECT name, value FROM arbiter.counters
UNION ALL SELECT key, sum(value::bigint) FROM arbiter.workers, jsonb_each(gauges) GROUP BY key
"""


def count_lag(counts: Counter[str], seconds: float) -> None:
    """Record one delivery's lag in the histogram that `counts` holds."""
    counts[f"delivery_lag_seconds:{bisect_left(LAG_BUCKETS, seconds)}"] += 1
    counts["delivery_lag_microseconds"] += max(0, int(seconds * 1e6))


def save_counts(db: Database, counts: Counter[str]) -> None:
    """Move this worker's counts into the database's totals, which outlive the worker."""
    # In order of name, so that two workers cannot wait for each other's rows.
    if taken := {name: count for name, count in sorted(counts.copy().items()) if count}:
        counts.subtract(taken)
        try:
            db.query(_ADD, [list(taken), list(taken.values())])
        except BaseException:
            counts.update(taken)
            raise


class CountSaver:
    """Saves the counts of a process that runs no background jobs, such as a script or a task."""

    def __init__(self, db: Database, counts: Counter[str]) -> None:
        self._db, self._counts, self._lock = db, counts, new_lock()
        self._is_saving, self._one_at_a_time = False, new_lock()
        self._pid = os.getpid()

    def save_soon(self) -> None:
        """Save now, and then once a second for as long as more is counted."""
        with self._lock:
            was_saving, self._is_saving = self._is_saving, True
        if not was_saving:
            if not cooperative():  # A task's process may end at once, and run no exit handler.
                self.save()
            try:
                spawn(blocking_term(self._keep_saving))
            except RuntimeError:
                self._is_saving = False

    def save(self) -> bool:
        """Save what has been counted, and return whether that worked. It follows a commit."""
        with suppress(Unavailable, psycopg2.Error), self._one_at_a_time:
            save_counts(self._db, self._counts)
            return True
        return False

    def _keep_saving(self) -> None:
        while self._is_saving:
            time.sleep(SAVE_SECONDS)
            if os.getpid() != self._pid:  # A fork copies a greenlet, with the parent's counts.
                return
            with self._lock:
                self._is_saving = any(self._counts.copy().values())
            if self._is_saving and not self.save():
                self._is_saving = False


def totals(db: Database) -> Counter[str]:
    """Return every metric's total: the counters, and the gauges that live workers reported."""
    return Counter({name: int(value) for name, value in db.query(_TOTALS)})
