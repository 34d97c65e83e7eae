"""The janitor's chores that go by age. `services.Retention` says which apply to what.

No index may hold a time that an append changes. So each stream has `ages_from`, a lower bound on
the time that decides its fate. A chore reads only the streams whose bound is old, and either drops
what has expired or raises the bound. No limit enters into the bound, so any limit may be lowered.
"""

from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from psycopg2.errors import LockNotAvailable
from sqlalchemy import delete, select
from sqlalchemy.orm import InstrumentedAttribute

from arbiter.postgres.database import Transaction
from arbiter.store.append import Write
from arbiter.store.log import Log, delete_plan
from arbiter.store.streams import Stream, select_streams
from arbiter.store.upkeep.janitor import Chore, Janitor
from arbiter.store.upkeep.purge import BATCH_ROWS, BATCH_STREAMS

DAY_SECONDS = 86_400
#: How many seqs one batch trims, shared among its streams.
TRIM_SEQS = 20_000
#: A deleted stream's row stays this long, so that every reader has seen it go.
TOMBSTONE_SECONDS = 3600
#: How long a batch waits for the most overdue stream, if a writer holds it.
WAIT_MS = 100
#: The `ages_from` of a stream with nothing left to trim. A trigger lowers it at the next write.
NEVER = 10**18

# These are spelt as the indexes `streams_by_age` and `streams_by_expiry` spell them.
_AGES_FROM = "coalesce(ages_from, created_at)"
_EXPIRES_AT = f"{_AGES_FROM} + max_age_seconds * 1000"

# A finished stream keeps its closing event. Time in a stream never falls, so the first young
# event is where the old ones end.
_TRIM = f"""
UPDATE arbiter.streams s SET (first_seq, needs_purge, ages_from) = (
    SELECT coalesce(kept.seq, stop), s.needs_purge OR coalesce(kept.seq, stop) > s.first_seq,
           coalesce(kept.written_at, {NEVER})
    FROM (SELECT s.last_seq + (s.closed_at IS NULL)::int AS stop) AS ending LEFT JOIN LATERAL (
        SELECT seq, written_at FROM arbiter.events
        WHERE stream_id = s.id AND seq >= s.first_seq AND seq < stop
          AND (written_at >= %(now)s - least(s.max_age_seconds, %(seconds)s) * 1000
               OR seq >= s.first_seq + %(seqs)s)
        ORDER BY seq LIMIT 1) AS kept ON true)
WHERE id = ANY(%(ids)s)
RETURNING ages_from < %(now)s - least(max_age_seconds, %(seconds)s) * 1000
"""
_RAISE_BOUND = """
UPDATE arbiter.streams SET ages_from = CASE WHEN %s AND closed_at IS NULL THEN arbiter.now_ms()
                                            ELSE updated_at END
WHERE id = ANY(%s)
"""
_DELETE_TOMBSTONES = f"""
DELETE FROM arbiter.streams WHERE id = ANY(ARRAY(
    SELECT id FROM arbiter.streams WHERE kind = %s AND NOT present AND NOT needs_purge
      AND closed_at < (SELECT arbiter.now_ms()) - {TOMBSTONE_SECONDS * 1000}
    ORDER BY closed_at LIMIT {BATCH_STREAMS} FOR UPDATE SKIP LOCKED)) RETURNING 1
"""


def watch_streams(janitor: Janitor, kind: str, seconds: float | None) -> None:
    """Have the janitor's lag cover a kind of stream, kept for `seconds` or its own limit."""
    rows = f"streams WHERE kind = '{kind}' AND present"
    janitor.watch(f"{rows} AND max_age_seconds IS NOT NULL", _EXPIRES_AT)
    if seconds:
        janitor.watch(rows, _AGES_FROM, seconds)


def trim_chores(kind: str, seconds: float | None) -> Iterable[Chore]:
    """Make the chores that drop events older than `seconds`, or than their stream's own limit."""

    def trim(tx: Transaction, streams: list[Stream]) -> bool:
        if not streams:
            return False
        params = {"now": streams[0].now, "seconds": seconds, "seqs": TRIM_SEQS // len(streams)}
        still_due = tx.query(_TRIM, params | {"ids": [stream.id for stream in streams]})
        return len(streams) == BATCH_STREAMS or (True,) in still_due

    yield lambda tx: trim(tx, _lock_overdue(tx, kind, _EXPIRES_AT, 0))
    if seconds:
        yield lambda tx: trim(tx, _lock_overdue(tx, kind, _AGES_FROM, seconds))


def expiry_chores(log: Log, kind: str, days: float | None, once_closed: bool) -> Iterable[Chore]:
    """Make the chores that delete whole streams last written over `days` ago, and their tombstones.

    They suit a kind whose names never recur. With `once_closed`, an open stream stays. Closing it
    will be a write, so its bound can be raised to the present.
    """
    seconds = (days or 0) * DAY_SECONDS

    def is_due(stream: Stream) -> bool:
        is_old = stream.updated_at < stream.now - seconds * 1000
        return is_old and (stream.closed or not once_closed)

    def expire(tx: Transaction) -> bool:
        streams = _lock_overdue(tx, kind, _AGES_FROM, seconds)
        if kept := [stream.id for stream in streams if not is_due(stream)]:
            tx.defer(_RAISE_BOUND, [once_closed, kept])
        if writes := [Write(stream.ref, delete_plan) for stream in streams if is_due(stream)]:
            log.append_in(tx, *writes)
        return len(streams) == BATCH_STREAMS

    def delete_tombstones(tx: Transaction) -> bool:
        return len(tx.query(_DELETE_TOMBSTONES, [kind])) == BATCH_STREAMS

    return (delete_tombstones, expire) if days else (delete_tombstones,)


def _lock_overdue(tx: Transaction, kind: str, moment: str, seconds: float) -> list[Stream]:
    """Lock and return a batch of the streams whose `moment`, in SQL, is over `seconds` ago.

    A busy stream is hardly ever free, so this waits briefly for the most overdue one. It holds no
    other lock meanwhile and skips all other held streams, so the order of keys does not matter.
    """
    overdue = f"""kind = %s AND present AND {moment} < (SELECT arbiter.now_ms()) - %s
                  ORDER BY {moment} LIMIT %s FOR NO KEY UPDATE"""
    params = [kind, int(seconds * 1000)]
    tx.defer(f"SET LOCAL lock_timeout = {WAIT_MS}; SAVEPOINT waiting")
    try:
        if not select_streams(tx, overdue, [*params, 1]):
            return []
    except LockNotAvailable:
        tx.query("ROLLBACK TO waiting")
    return select_streams(tx, f"{overdue} SKIP LOCKED", [*params, BATCH_STREAMS])


def delete_rows_chore(moment: InstrumentedAttribute[Any], days: float) -> Chore:
    """Make the chore that deletes the rows of a model whose `moment` is over `days` ago."""
    model: Any = moment.class_

    def delete_old(tx: Transaction) -> bool:
        old = select(model.id).where(moment < tx.now() - timedelta(days=days)).limit(BATCH_ROWS)
        if ids := tx.orm.scalars(old).all():
            tx.orm.execute(delete(model).where(model.id.in_(ids)))
        return len(ids) == BATCH_ROWS

    return delete_old
