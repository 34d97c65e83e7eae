"""The fast path for the commonest write: appending events to an open stream in one round trip.

A plan needs the locked row here in Python, and so a round trip between the lock and the insert. A
write that has `fast` set needs no more than a few conditions, which `arbiter.append`, a function in
the database, checks under the same lock. Where they do not hold it stores nothing, and the write's
plan decides as usual: it creates the stream, or says why it refuses.
"""

import json
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from arbiter.postgres.database import Queryable
from arbiter.postgres.prepared import Prepared
from arbiter.store.append import INSERT_CHARACTERS, FastAppend, Write
from arbiter.store.events import PAGE_ROWS, Page, widest_of
from arbiter.store.streams import Stream

_APPEND = """SELECT * FROM arbiter.append(%(keys)s, %(afters)s, %(fences)s::text[], %(starts)s,
                 %(counts)s, %(widths)s, %(types)s, %(data)s, %(all_or_none)s)"""


def append_with_rows(table: str, on_conflict: str) -> Prepared:
    """Build the statement for `Rows` of a table, which must have a `stream_id`."""
    return Prepared(
        f"append_with_{table}",
        f"""WITH appended AS MATERIALIZED ({_APPEND}), saved AS (
                INSERT INTO arbiter.{table} SELECT new.*
                FROM appended, json_populate_recordset(NULL::arbiter.{table}, %(rows)s) AS new
                WHERE new.stream_id = ANY(appended.ids) {on_conflict})
            SELECT * FROM appended""",
    )


def fits_fast_path(write: Write) -> bool:
    return write.fast is not None and write.once is None and write.size <= INSERT_CHARACTERS


def count_events(writes: Iterable[Write]) -> int:
    """Count the events that the writes offer to the fast path."""
    return sum([len(write.fast.events) for write in writes if write.fast])


def append_fast(
    db: Queryable, writes: Sequence[Write], all_or_none: bool
) -> tuple[list[Any], list[Page]]:
    """Store the writes that qualify for the fast path, with one call of `arbiter.append`.

    Returns each write's answer (None if its plan must still run), and a page for each stream
    changed. With `all_or_none` it waits for the streams' locks, and stores every write or none.
    Without, it skips the streams that another transaction has locked.
    """
    answers: list[Any] = [None] * len(writes)
    if not (by_key := _by_stream(writes, all_or_none)):
        return answers, []
    keys = sorted(by_key)
    groups = [by_key[key] for key in keys]
    events = [[event for _, fast in group for event in fast.events] for group in groups]
    columns = [tuple(zip(*own, strict=True)) for own in events]
    counts = list(map(len, events))
    firsts = [group[0][1] for group in groups]
    rows = [fast.rows for fast in firsts if fast.rows]
    [statement] = {some.statement for some in rows} or [_APPEND]
    [(ids, ends, times)] = db.query(
        statement,
        {
            "keys": _array(keys),
            "afters": _array(["NULL" if f.after is None else str(f.after) for f in firsts]),
            "fences": [fast.attributes for fast in firsts],
            "starts": _array(list(map(str, accumulate(counts[:-1], initial=0)))),
            "counts": _array(list(map(str, counts))),
            "widths": _array([str(widest_of(data)) for _, data, _ in columns]),
            "types": "\n".join(["\n".join(types) for types, _, _ in columns]),
            "data": "\n".join(["\n".join(data) for _, data, _ in columns]),
            "all_or_none": all_or_none,
            "rows": rows and json.dumps([row for some in rows for row in some.values]),
        },
    )
    pages = []
    for group, (types, data, _), stream_id, seq, now in zip(
        groups, columns, ids or (), ends or (), times or (), strict=False
    ):
        if stream_id:
            for index, fast in group:
                answers[index] = {"first_seq": seq + 1, "last_seq": seq + len(fast.events)}
                seq += len(fast.events)
            # A partial stream row: only the fields that a live reader needs are filled in.
            stream = Stream(writes[index].ref, now, stream_id, 0, True, 1, seq, now)
            after = seq - min(len(data), PAGE_ROWS)
            seqs = range(after + 1, seq + 1)
            pages.append(Page(stream, after, seq, seqs, types[-PAGE_ROWS:], data[-PAGE_ROWS:]))
    return answers, pages


def _by_stream(
    writes: Sequence[Write], all_or_none: bool
) -> dict[str, list[tuple[int, FastAppend]]]:
    """Group the writes by stream key, keeping only streams whose writes all fit the fast path.

    Only a stream's first write may have conditions or rows.
    """
    by_key: dict[str, list[tuple[int, FastAppend]]] = {}
    others = set()
    for index, write in enumerate(writes):
        fast, key = write.fast, write.ref.key
        if fast is None or not fits_fast_path(write):
            others.add(key)
        elif key not in by_key:
            by_key[key] = [(index, fast)]
        elif fast.after is None and fast.attributes is None and fast.rows is None:
            by_key[key].append((index, fast))
        else:
            others.add(key)
    if all_or_none and (others or sum(write.size for write in writes) > INSERT_CHARACTERS):
        return {}
    return {key: own for key, own in by_key.items() if key not in others} if others else by_key


def _array(items: list[str]) -> str:
    return f"{{{','.join(items)}}}"
