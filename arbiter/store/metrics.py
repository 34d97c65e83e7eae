"""Metrics, summed in the database so that they cover all workers on all hosts."""

import math
from bisect import bisect_left
from collections import Counter

from sqlalchemy import BigInteger, Column, Table, Text

from arbiter.postgres.database import Database
from arbiter.postgres.models import metadata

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


def totals(db: Database) -> Counter[str]:
    """Return every metric's total: the counters, and the gauges that live workers reported."""
    return Counter({name: int(value) for name, value in db.query(_TOTALS)})
