"""The janitor's chores that go by age. `services.Retention` says which apply to what."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from sqlalchemy import delete, select
from sqlalchemy.orm import InstrumentedAttribute

from arbiter.postgres.database import Transaction
from arbiter.store.append import Change, Write
from arbiter.store.log import Log, delete_plan
from arbiter.store.streams import Stream, select_streams
from arbiter.store.upkeep.janitor import Chore
from arbiter.store.upkeep.purge import BATCH_ROWS

DAY_SECONDS = 86_400
SCAN_STREAMS = 200
TRIM_SEQS = 20_000
#: A deleted stream's row stays this long, so that every reader has seen it go.
TOMBSTONE_SECONDS = 3600

# A finished stream keeps its closing event. Time in a stream never falls, so the first young
# event is where the old ones end.
_FIRST_YOUNG = f"""
SELECT id, first_seq, coalesce(
    (SELECT seq FROM arbiter.events
     WHERE stream_id = s.id AND seq >= s.first_seq AND seq < s.first_seq + {TRIM_SEQS}
       AND written_at >= %(now)s - least(s.max_age_seconds, %(seconds)s) * 1000
     ORDER BY seq LIMIT 1),
    least(first_seq + {TRIM_SEQS}, last_seq + (closed_at IS NULL)::int))
FROM arbiter.streams s WHERE id = ANY(%(ids)s) ORDER BY key
"""
_TRIM = """UPDATE arbiter.streams SET first_seq = %(seq)s, needs_purge = true
           WHERE id = %(id)s AND first_seq < %(seq)s"""


class _Scan:
    """Walks the streams of a kind in batches, since an index on their age would slow appends."""

    def __init__(self, kind: str, condition: str = "present") -> None:
        self._kind, self._condition, self._after = kind, condition, 0

    def batch(self, tx: Transaction) -> list[Stream]:
        sql = f"kind = %s AND {self._condition} AND id > %s ORDER BY id LIMIT {SCAN_STREAMS}"
        return select_streams(tx, sql, [self._kind, self._after])

    def move_past(self, batch: list[Stream]) -> bool:
        self._after = batch[-1].id if len(batch) == SCAN_STREAMS else 0
        return bool(self._after)


def trim_chore(kind: str, seconds: float | None) -> Chore:
    """Make the chore that drops events older than `seconds`, or than their stream's own limit."""
    scan = _Scan(kind, "present" if seconds else "max_age_seconds IS NOT NULL")

    def trim(tx: Transaction) -> bool:
        if not (batch := scan.batch(tx)):
            return scan.move_past(batch)
        params = {"now": batch[0].now, "seconds": seconds, "ids": [stream.id for stream in batch]}
        unfinished = False
        for stream_id, first_seq, first_young in tx.query(_FIRST_YOUNG, params):
            if first_young > first_seq:
                tx.defer(_TRIM, {"id": stream_id, "seq": first_young})
                unfinished |= first_young == first_seq + TRIM_SEQS
        return unfinished or scan.move_past(batch)

    return trim


def expiry_chores(log: Log, kind: str, days: float | None, once_closed: bool) -> Iterable[Chore]:
    """Make the chores that delete whole streams last written over `days` ago, and their tombstones.

    They suit a kind whose names never recur. With `once_closed`, an open stream stays.
    """
    scan, tombstones = _Scan(kind), _Scan(kind, "NOT present")

    def is_due(stream: Stream) -> bool:
        aged = days and stream.updated_at < stream.now - days * DAY_SECONDS * 1000
        return bool(stream.present and aged and (stream.closed or not once_closed))

    def plan(tx: Transaction, stream: Stream) -> Change:
        return (
            delete_plan(tx, stream) if is_due(stream) else Change(stream)
        )  # Asked under the lock.

    def expire(tx: Transaction) -> bool:
        batch = scan.batch(tx)
        log.append_in(tx, *(Write(stream.ref, plan) for stream in batch if is_due(stream)))
        return scan.move_past(batch)

    def delete_tombstones(tx: Transaction) -> bool:
        batch = tombstones.batch(tx)
        old = [s for s in batch if s.updated_at < s.now - TOMBSTONE_SECONDS * 1000]
        if ids := [stream.id for stream in old if not stream.needs_purge]:
            tx.defer("DELETE FROM arbiter.streams WHERE id = ANY(%s)", [ids])
        return tombstones.move_past(batch)

    return (delete_tombstones, expire) if days else (delete_tombstones,)


def delete_rows_chore(moment: InstrumentedAttribute[Any], days: float) -> Chore:
    """Make the chore that deletes the rows of a model whose `moment` is over `days` ago."""
    model: Any = moment.class_

    def delete_old(tx: Transaction) -> bool:
        old = select(model.id).where(moment < tx.now() - timedelta(days=days)).limit(BATCH_ROWS)
        if ids := tx.orm.scalars(old).all():
            tx.orm.execute(delete(model).where(model.id.in_(ids)))
        return len(ids) == BATCH_ROWS

    return delete_old
