"""Appending to streams: lock the row, number the events from its last seq, and insert them.

The lock is held until the commit. So seq order is commit order, and there are no holes.
"""

import json
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, islice, repeat
from typing import Any, NamedTuple

from arbiter.errors import ArbiterError
from arbiter.postgres.database import Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.store.events import PAGE_ROWS, NewEvent, Page, widest_of
from arbiter.store.idempotency import Idempotency, StoredAnswers
from arbiter.store.streams import COLUMNS, Stream, StreamRef, row_where

INSERT_ROWS = 10_000
INSERT_CHARACTERS = 2**20

_MUTABLE = Stream._fields[3:]
# The rows are locked in the order of the keys.
_LOCK = Prepared(
    "lock_streams",
    f"""SELECT asked.key, found.* FROM unnest(%(keys)s::text[]) AS asked (key), LATERAL (
            SELECT {COLUMNS} {row_where("key", "asked.key")} FOR NO KEY UPDATE) AS found""",
)
# A stream that another transaction has locked yields its key and NULLs; a missing one, no row.
_LOCK_IF_FREE = Prepared(
    "lock_if_free",
    f"""SELECT asked.key, free.* FROM unnest(%(keys)s::text[]) AS asked (key) LEFT JOIN LATERAL (
            SELECT {COLUMNS} {row_where("key", "asked.key")} FOR NO KEY UPDATE SKIP LOCKED
        ) AS free ON true
        WHERE free.id IS NOT NULL OR (SELECT true {row_where("key", "asked.key")})""",
)
# A new row is locked by the transaction that inserts it.
_CREATE = Prepared(
    "create_streams",
    f"""INSERT INTO arbiter.streams AS s (key, tenant, kind, name, present, max_events)
        SELECT *, %(cap)s::bigint IS NOT NULL, %(cap)s::bigint FROM unnest(
            %(keys)s::text[], %(tenants)s::text[], %(kinds)s::text[], %(names)s::text[]
        ) AS new (key)
        WHERE (SELECT true {row_where("key", "new.key")}) IS NULL ON CONFLICT DO NOTHING
        RETURNING s.key, {COLUMNS}""",
)
_INSERT = Prepared(
    "insert_events",
    r"""INSERT INTO arbiter.events (stream_id, seq, written_at, type, data, subject)
        SELECT unnest(%(ids)s::bigint[]), unnest(%(seqs)s::bigint[]), unnest(%(times)s::bigint[]),
               unnest(string_to_array(%(types)s, E'\n')), unnest(string_to_array(%(data)s, E'\n')),
               unnest(string_to_array(%(subjects)s, E'\n', ''))""",
)
_UPDATE = Prepared(
    "update_streams",
    f"""UPDATE arbiter.streams known SET {", ".join(f"{name} = new.{name}" for name in _MUTABLE)}
        FROM json_populate_recordset(NULL::arbiter.streams, %(rows)s) AS new
        WHERE known.ctid = (SELECT s.ctid {row_where("id", "new.id")})""",
)


class Change(NamedTuple):
    """The result of a write's plan: the stream's new state, its new events, and the answer."""

    stream: Stream
    events: Iterable[NewEvent] = ()
    answer: Any = None


#: A function that decides what a write changes, given the locked stream. To refuse the write it
#: raises an ArbiterError, which it must do before running any SQL of its own.
Plan = Callable[[Transaction, Stream], Change]


class Rows(NamedTuple):
    """Rows of another table, which the fast path stores if and only if it stores their events."""

    #: The statement, from `append_with_rows`. Writes that share a commit must have the same one.
    statement: Prepared
    #: Each row's columns by name.
    values: Sequence[dict[str, Any]]


class FastAppend(NamedTuple):
    """Events for the fast path: SQL appends them to an open stream without the write's plan."""

    #: The events to append. There is at least one, and none has a subject.
    events: Sequence[NewEvent]
    #: If set, the fast path applies only while the stream's last seq equals this.
    after: int | None = None
    #: If set, the fast path applies only while the stream's attributes equal this JSON text.
    attributes: str | None = None
    #: If set, these commit together with the events.
    rows: Rows | None = None
    #: If set, each of `events` is a merged row, and these are their `Merged.offsets`.
    offsets: Sequence[Sequence[int]] = ()

    @property
    def steps(self) -> Sequence[int]:
        """For each row, how far its seq lies past the stream's last."""
        if not self.offsets:
            return range(1, len(self.events) + 1)
        return list(accumulate([len(each) or 1 for each in self.offsets]))


class Write(NamedTuple):
    """A request to change one stream: which stream, and the plan that decides the change."""

    ref: StreamRef
    plan: Plan
    #: Whether to insert the stream's row if it is missing. If it stays missing, the plan is given a
    #: stream whose `present` is false.
    create: bool = False
    #: The idempotency key under which a repeat of this write gets the first one's answer.
    once: Idempotency | None = None
    #: Roughly how many bytes the write stores, for batching and back pressure.
    size: int = 0
    #: The same write in the form that the fast path takes, if it only appends events.
    fast: FastAppend | None = None


def append_change(stream: Stream, events: Sequence[NewEvent]) -> Change:
    """Build the change that only appends `events`, and answers with their first and last seq."""
    seqs = {"first_seq": stream.last_seq + 1, "last_seq": stream.last_seq + len(events)}
    return Change(stream, events, seqs)


def trimmed(stream: Stream) -> Stream:
    """Return the stream with `first_seq` raised so that it keeps at most `max_events` events.

    The event that closes a stream does not count toward the limit.
    """
    if stream.max_events is not None:
        first_seq = stream.last_seq - stream.closed - stream.max_events + 1
        if first_seq > stream.first_seq:
            return stream._replace(first_seq=first_seq, needs_purge=True)
    return stream


def lock_free_streams(tx: Transaction, writes: Sequence[Write]) -> dict[str, Stream]:
    """Lock the writes' streams, skipping any that another transaction holds; return them by key.

    It waits only when it has to create a stream's row.
    """
    refs = {write.ref.key: write.ref for write in writes}
    rows = tx.query(_LOCK_IF_FREE, {"keys": list(refs)})
    if missing := {write.ref.key for write in writes if write.create} - {row[0] for row in rows}:
        rows += tx.query(_CREATE, _new_rows(refs[key] for key in missing))
    return {key: Stream(refs[key], *row) for key, *row in rows if row[0] is not None}


def lock_streams(tx: Transaction, writes: Sequence[Write]) -> dict[str, Stream]:
    """Lock all of the writes' streams, waiting if need be, and return them by key.

    The locks are taken in key order, so two transactions cannot deadlock.
    """
    refs = {write.ref.key: write.ref for write in writes}
    if creating := {write.ref.key for write in writes if write.create}:
        tx.defer(_CREATE, _new_rows(refs[key] for key in creating))
    rows = {key: row for key, *row in tx.query(_LOCK, {"keys": sorted(refs)})} if refs else {}
    return {key: Stream(ref, *rows.get(key, ())) for key, ref in refs.items()}


def defer_create(tx: Transaction, refs: Iterable[StreamRef], max_events: int | None) -> None:
    """Make those streams that have no row, in the next round trip. With no limit they are blank."""
    tx.defer(_CREATE, _new_rows(refs, max_events))


def _new_rows(refs: Iterable[StreamRef], max_events: int | None = None) -> dict[str, Any]:
    columns = zip(*sorted((ref.key, ref.tenant, ref.kind, ref.name) for ref in refs), strict=True)
    names = ("keys", "tenants", "kinds", "names")
    return dict(zip(names, map(list, columns), strict=True), cap=max_events)


def apply_writes(
    tx: Transaction, streams: dict[str, Stream], writes: Sequence[Write]
) -> tuple[list[Any], list[Page]]:
    """Run each write's plan on its locked stream, and store the changes in the transaction.

    Returns each write's answer or the error that refused it, and a page of new events for each
    stream that changed.
    """
    answers = StoredAnswers(tx, [write.once for write in writes if write.once])
    changes = _Changes(tx)
    outcomes = []
    for write in writes:
        try:
            if write.once and write.once in answers:
                outcomes.append(answers.recall(write.once))
                continue
            change = write.plan(tx, streams[write.ref.key])
        except ArbiterError as refusal:
            outcomes.append(refusal)
            continue
        streams[write.ref.key] = changes.add(change)
        if write.once:
            answers.note(write.once, change.answer)
        outcomes.append(change.answer)
    answers.save()
    return outcomes, changes.save()


class _Changes:
    """Collects a transaction's stream changes, to store them in bulk INSERTs and one UPDATE."""

    def __init__(self, tx: Transaction) -> None:
        self._tx = tx
        self._columns: tuple[list[Any], ...] = ([], [], [], [], [], [])
        self._streams: dict[int, Stream] = {}
        self._recent: dict[int, list[NewEvent]] = {}

    def add(self, change: Change) -> Stream:
        stream, events = change.stream, iter(change.events)
        last_seq, widest = stream.last_seq, stream.widest
        # The clock may have been read before a wait for the lock. Timestamps must not go back.
        now = max(stream.now, stream.updated_at)
        recent = self._recent.setdefault(stream.id, [])
        while part := list(islice(events, INSERT_ROWS)):
            if len(self._columns[0]) >= INSERT_ROWS:
                self._insert()
                self._tx.send()
            types, data, subjects = zip(*part, strict=True)
            count = len(part)
            seqs = range(last_seq + 1, last_seq + count + 1)
            new = (repeat(stream.id, count), seqs, repeat(now, count), types, data, subjects)
            for column, values in zip(self._columns, new, strict=True):
                column.extend(values)
            last_seq += count
            widest = max(widest, widest_of(data))
            recent += part
            del recent[:-PAGE_ROWS]
        stream = trimmed(stream._replace(last_seq=last_seq, updated_at=now, widest=widest))
        self._streams[stream.id] = stream
        return stream

    def save(self) -> list[Page]:
        streams = list(self._streams.values())
        if not streams:
            return []
        self._insert()
        rows = [dict(zip(Stream._fields[2:], stream[2:], strict=True)) for stream in streams]
        self._tx.defer(_UPDATE, {"rows": json.dumps(rows)})
        return [_last_page(stream, self._recent[stream.id]) for stream in streams]

    def _insert(self) -> None:
        """Queue the buffered events' INSERTs, in parts: sending copies a statement many times."""
        ends = list(accumulate(map(len, self._columns[4])))
        start = 0
        while start < len(ends):
            if start:
                self._tx.send()
            stop = bisect_right(ends, ends[start] + INSERT_CHARACTERS)
            columns = [column[start:stop] for column in self._columns]
            # Text holds no line break, so joined it needs quoting once instead of once a row.
            numbers = ["{" + str(column)[1:-1] + "}" for column in columns[:3]]
            texts = ["\n".join(column) for column in columns[3:]]
            names = ("ids", "seqs", "times", "types", "data", "subjects")
            self._tx.defer(_INSERT, dict(zip(names, numbers + texts, strict=True)))
            start = stop
        for column in self._columns:
            column.clear()


def _last_page(stream: Stream, events: list[NewEvent]) -> Page:
    after, upto = stream.last_seq - len(events), stream.last_seq
    if not events:
        return Page(stream, after, upto)
    types, data, subjects = zip(*events, strict=True)
    seqs = range(after + 1, upto + 1)
    return Page(stream, after, upto, seqs, types, data, subjects if subjects[0] else ())
