"""Reading the log, a bounded page at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from arbiter.store.database import Queryable
from arbiter.store.events import EVERYTHING, PAGE_BYTES, PAGE_ROWS, Filter, Page
from arbiter.store.streams import COLUMNS, Stream, StreamRef

#: How far one statement searches for events of a rare type.
SCAN_SEQS = 20_000

# One statement, so the stream's row and its events come from one snapshot. Each column arrives
# as one string, which is far cheaper for both sides than a thousand rows.
_PAGES = r"""
SELECT s.key, page.*, {columns}
FROM unnest(%(keys)s::text[], %(afters)s::bigint[]) AS asked (key, seq)
JOIN arbiter.streams s USING (key),
LATERAL (SELECT greatest(asked.seq, s.first_seq - 1) AS seq) AS start,
LATERAL (
    SELECT string_agg(seq::text, E'\n'), string_agg(type, E'\n'), string_agg(data, E'\n'),
           string_agg(subject, E'\n'), string_agg(written_at::text, E'\n') FILTER (WHERE %(times)s),
           max(offsets) FILTER (WHERE seq - cardinality(offsets) < start.seq), max(bytes)
    FROM (
        SELECT *, sum(octet_length(data)) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) AS bytes
        FROM arbiter.events
        WHERE stream_id = s.id AND seq > start.seq {conditions}
        ORDER BY seq LIMIT %(rows)s
    ) AS event
    WHERE bytes - octet_length(data) < %(bytes)s
) AS page
"""


def read_pages(
    db: Queryable,
    cursors: Sequence[tuple[StreamRef, int]],
    wanted: Filter = EVERYTHING,
    rows: int = PAGE_ROWS,
    times: bool = False,
) -> list[Page]:
    """The next page of each stream. A page's `after` lies past its cursor if events are gone."""
    conditions, params = _conditions(wanted)
    scans = wanted != EVERYTHING and len(wanted.subjects or ()) != 1
    if scans:
        conditions += f" AND seq <= start.seq + {SCAN_SEQS}"
    budget = PAGE_BYTES // len(cursors)
    params |= {
        "keys": [ref.key for ref, _ in cursors],
        "afters": [after for _, after in cursors],
        "rows": rows,
        "bytes": budget,
        "times": times,
    }
    sql = _PAGES.format(columns=COLUMNS, conditions=conditions)
    found = {key: row for key, *row in db.query(sql, params)}

    def page(ref: StreamRef, after: int) -> Page:
        if ref.key not in found:
            return Page(Stream(ref), after, after)
        seqs, types, data, subjects, written, offsets, size, *state = found[ref.key]
        stream = Stream(ref, *state)
        after = max(after, stream.first_seq - 1)
        upto = max(after, min(stream.last_seq, after + SCAN_SEQS) if scans else stream.last_seq)
        if seqs is None:
            return Page(stream, after, upto)
        numbers = _numbers(seqs)
        if len(numbers) == rows or size >= budget:
            upto = numbers[-1]
        columns = (numbers, _lines(types), _lines(data), _lines(subjects), _numbers(written))
        return Page(stream, after, upto, *columns, offsets or ())

    return [page(ref, after) for ref, after in cursors]


def read_page(
    db: Queryable, ref: StreamRef, after: int, wanted: Filter = EVERYTHING, rows: int = PAGE_ROWS
) -> Page:
    return read_pages(db, [(ref, after)], wanted, rows)[0]


def read_all(
    db: Queryable, ref: StreamRef, after: int, wanted: Filter = EVERYTHING
) -> Iterator[Page]:
    """Page after page, until the stream's present end."""
    while True:
        page = read_page(db, ref, after, wanted)
        yield page
        if (after := page.upto) >= page.stream.last_seq:
            return


def read_up_to(
    db: Queryable, ref: StreamRef, after: int, limit: int, wanted: Filter = EVERYTHING
) -> tuple[Page, bool]:
    """At most `limit` events with their times and no hole among them, and whether more follow."""
    whole = read_pages(db, [(ref, after)], wanted, min(limit + 1, PAGE_ROWS), times=True)[0]
    while whole.upto < whole.stream.last_seq and len(whole.seqs) <= limit:
        if whole.size >= PAGE_BYTES:
            return whole, True
        rows = min(limit + 1 - len(whole.seqs), PAGE_ROWS)
        page = read_pages(db, [(ref, whole.upto)], wanted, rows, times=True)[0]
        if page.after > whole.upto:
            return whole, True
        grown: Any = {name: [*getattr(whole, name), *getattr(page, name)] for name in _LISTED}
        whole = replace(page, after=whole.after, **grown)
    if len(whole.seqs) <= limit:
        return whole, False
    cut: Any = {name: getattr(whole, name)[:limit] for name in _LISTED}
    return replace(whole, upto=whole.seqs[limit - 1], **cut), True


def cursor_before_last(
    db: Queryable, stream: Stream, count: int, upto: int, wanted: Filter = EVERYTHING
) -> int:
    """The cursor from which exactly the last `count` wanted events up to `upto` follow."""
    floor = stream.first_seq - 1
    if wanted == EVERYTHING or count == 0:
        return max(floor, upto - count)
    conditions, params = _conditions(wanted)
    rows = db.query(
        f"""SELECT seq - 1 FROM arbiter.events
            WHERE stream_id = %(id)s AND seq > %(floor)s AND seq <= %(upto)s {conditions}
            ORDER BY seq DESC OFFSET %(skip)s LIMIT 1""",
        params | {"id": stream.id, "floor": floor, "upto": upto, "skip": count - 1},
    )
    return int(rows[0][0]) if rows else floor


_LISTED = ("seqs", "types", "data", "subjects", "times")


def _conditions(wanted: Filter) -> tuple[str, dict[str, Any]]:
    subjects = sorted(wanted.subjects or ())
    sql = ""
    if wanted.types is not None:
        sql += " AND type = ANY(%(types)s::text[])"
    if wanted.exclude:
        sql += " AND type <> ALL(%(exclude)s::text[])"
    if len(subjects) == 1:  # Only plain equality gets its rows in order from the index.
        sql += " AND subject = (%(subjects)s::text[])[1]"
    elif wanted.subjects is not None:
        sql += " AND subject = ANY(%(subjects)s::text[])"
    types, exclude = sorted(wanted.types or ()), sorted(wanted.exclude)
    return sql, {"types": types, "exclude": exclude, "subjects": subjects}


def _lines(column: str | None) -> list[str]:
    return column.split("\n") if column else []


def _numbers(column: str | None) -> list[int]:
    return list(map(int, _lines(column)))
