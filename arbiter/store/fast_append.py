"""The fast path for the commonest write: appending events to an open stream in one round trip.

A plan needs the locked row here in Python, and so a round trip between the lock and the insert. A
write that has `fast` set needs no more than a few conditions, which the database function
`arbiter.append_rows` checks under the same lock. Where they do not hold it stores nothing, and the
write's plan decides as usual: it creates the stream, or says why it refuses.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, chain
from typing import Any

from arbiter.postgres.database import Queryable, Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.store.append import INSERT_CHARACTERS, FastAppend, Write
from arbiter.store.events import PAGE_ROWS, NewEvent, Page, widest_of
from arbiter.store.streams import Stream

_SQL = """SELECT * FROM arbiter.append_rows(
    %(keys)s, %(afters)s, %(fences)s::text[], %(starts)s, %(counts)s, %(growths)s, %(widths)s,
    %(types)s, %(data)s, %(steps)s, %(offsets)s, %(all_or_none)s)"""
_APPEND = Prepared("append_rows", _SQL)


def append_with_rows(table: str, on_conflict: str) -> Prepared:
    """Build the statement for `Rows` of a table, which must have a `stream_id`."""
    return Prepared(
        f"append_with_{table}",
        f"""WITH appended AS MATERIALIZED ({_SQL}), saved AS (
                INSERT INTO arbiter.{table} SELECT new.*
                FROM appended, json_populate_recordset(NULL::arbiter.{table}, %(rows)s) AS new
                WHERE new.stream_id = ANY(appended.ids) {on_conflict})
            SELECT * FROM appended""",
    )


def fits_fast_path(write: Write) -> bool:
    return write.fast is not None and write.once is None and write.size <= INSERT_CHARACTERS


def count_events(writes: Iterable[Write]) -> int:
    """Count the events that the writes offer to the fast path."""
    return sum([write.fast.steps[-1] for write in writes if write.fast])


def append_fast(
    db: Queryable, writes: Sequence[Write], all_or_none: bool
) -> tuple[list[Any], list[Page]]:
    """Store the writes that qualify for the fast path, with one call of `arbiter.append_rows`.

    Returns each write's answer (None if its plan must still run), and a page for each stream
    changed. With `all_or_none` it waits for the streams' locks, and stores every write or none.
    Without, it skips the streams that another transaction has locked.
    """
    answers: list[Any] = [None] * len(writes)
    if not (by_key := _by_stream(writes, all_or_none)):
        return answers, []
    keys = sorted(by_key)
    appends = [_joined(by_key[key]) for key in keys]
    columns = [tuple(zip(*fast.events, strict=True)) for fast in appends]
    steps = [fast.steps for fast in appends]
    [(ids, ends, times)] = db.query(*_call(keys, appends, columns, steps, all_or_none))
    pages = []
    for key, fast, (types, data, _), own, stream_id, after, now in zip(
        keys, appends, columns, steps, ids or (), ends or (), times or (), strict=False
    ):
        if not stream_id:
            continue
        seq = after
        for index, each in by_key[key]:
            first, seq = seq + 1, seq + (own[-1] if fast.offsets else len(each.events))
            answers[index] = {"first_seq": first, "last_seq": seq}
        # A partial stream row: only the fields that a live reader needs are filled in.
        stream = Stream(writes[index].ref, now, stream_id, 0, True, 1, seq, now)
        if fast.offsets:
            seqs = [after + step for step in own]
            offsets = {at: each for at, each in zip(seqs, fast.offsets, strict=True) if each}
            pages.append(Page(stream, after, seq, seqs, types, data, (), (), offsets))
        else:
            last = range(max(after, seq - PAGE_ROWS) + 1, seq + 1)
            pages.append(
                Page(stream, last[0] - 1, seq, last, types[-PAGE_ROWS:], data[-PAGE_ROWS:])
            )
    return answers, pages


def defer_append(tx: Transaction, events: Mapping[str, Sequence[NewEvent]]) -> None:
    """Append to open streams that exist, given by key, with the transaction's next round trip."""
    keys = sorted(events)
    appends = [FastAppend(events[key]) for key in keys]
    columns = [tuple(zip(*fast.events, strict=True)) for fast in appends]
    tx.defer(*_call(keys, appends, columns, [fast.steps for fast in appends], True))


def _call(
    keys: list[str],
    appends: list[FastAppend],
    columns: list[tuple[tuple[str, ...], ...]],
    steps: list[Sequence[int]],
    all_or_none: bool,
) -> tuple[Prepared, dict[str, Any]]:
    """Build the statement and the parameters that store one append for each stream."""
    counts, rows = list(map(len, steps)), [fast.rows for fast in appends if fast.rows]
    [statement] = {some.statement for some in rows} or [_APPEND]
    params = {
        "keys": _array(keys),
        "afters": _array(["NULL" if fast.after is None else fast.after for fast in appends]),
        "fences": [fast.attributes for fast in appends],
        "starts": _array(accumulate(counts[:-1], initial=0)),
        "counts": _array(counts),
        "growths": _array([own[-1] for own in steps]),
        "widths": _array([widest_of(data) for _, data, _ in columns]),
        "types": "\n".join(["\n".join(types) for types, _, _ in columns]),
        "data": "\n".join(["\n".join(data) for _, data, _ in columns]),
        "steps": None,
        "offsets": None,
        "all_or_none": all_or_none,
        "rows": rows and json.dumps([row for some in rows for row in some.values]),
    }
    if any(fast.offsets for fast in appends):
        offsets = (each for fast in appends for each in fast.offsets or [()] * len(fast.events))
        params["steps"] = _array(chain.from_iterable(steps))
        params["offsets"] = "\n".join(
            [f"{{{str(each)[1:-1]}}}" if each else "" for each in offsets]
        )
    return statement, params


def _joined(group: list[tuple[int, FastAppend]]) -> FastAppend:
    """Make one append of those to one stream."""
    if len(group) == 1:
        return group[0][1]
    return group[0][1]._replace(events=[event for _, fast in group for event in fast.events])


def _by_stream(
    writes: Sequence[Write], all_or_none: bool
) -> dict[str, list[tuple[int, FastAppend]]]:
    """Group the writes by stream key, keeping only streams whose writes all fit the fast path.

    Only a stream's first write may have conditions or rows, and one with merged rows must be alone.
    """
    by_key: dict[str, list[tuple[int, FastAppend]]] = {}
    others = set()
    for index, write in enumerate(writes):
        fast, key = write.fast, write.ref.key
        if fast is None or not fits_fast_path(write):
            others.add(key)
        elif key not in by_key:
            by_key[key] = [(index, fast)]
        elif fast == FastAppend(fast.events) and not by_key[key][0][1].offsets:
            by_key[key].append((index, fast))
        else:
            others.add(key)
    if all_or_none and (others or sum(write.size for write in writes) > INSERT_CHARACTERS):
        return {}
    return {key: own for key, own in by_key.items() if key not in others} if others else by_key


def _array(items: Iterable[object]) -> str:
    return f"{{{','.join(map(str, items))}}}"
