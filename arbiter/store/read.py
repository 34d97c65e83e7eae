"""Reading the log, a bounded page at a time."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

from psycopg2.extensions import AsIs

from arbiter.store.database import Queryable
from arbiter.store.events import EVERYTHING, PAGE_BYTES, PAGE_ROWS, Filter, Page, join_pages
from arbiter.store.streams import COLUMNS, Stream, StreamRef

Cursors = Sequence[tuple[StreamRef, int]]

#: How far one statement searches for events of a rare type.
SCAN_SEQS = 20_000
ANSWER_BYTES = 4 * PAGE_BYTES

# One statement, so the stream's row and its events come from one snapshot. Each column arrives
# as one string, which is far cheaper for both sides than a thousand rows.
_PAGES = r"""
SELECT s.key, page.*, {columns}
FROM (VALUES %(asked)s) AS asked (key, seq)
JOIN arbiter.streams s USING (key),
LATERAL (SELECT greatest(asked.seq, s.first_seq - 1) AS seq) AS start,
LATERAL (
    SELECT string_agg(type, E'\n'), string_agg(data, E'\n'), {details}
    FROM ({events}) AS event
) AS page
"""
# The usual page: every event, of a stream whose events are all small. It cannot be too large, and
# if it has a row for each seq, those can be counted off. A merged row makes the count fall short.
_PLAIN_PAGES = _PAGES.format(
    columns=COLUMNS,
    details=r"string_agg(subject, E'\n')",
    events="""SELECT type, data, subject FROM arbiter.events
              WHERE stream_id = s.id AND seq > start.seq AND seq <= start.seq + %(rows)s
                AND offsets IS NULL
                AND s.widest * least(%(rows)s, s.last_seq - start.seq) <= %(bytes)s ORDER BY seq""",
)
_ANY_PAGES = _PAGES.format(
    columns=COLUMNS,
    details=r"""string_agg(subject, E'\n'), string_agg(seq::text, E'\n'),
        string_agg(written_at::text, E'\n') FILTER (WHERE %(times)s),
        max(offsets) FILTER (WHERE seq - cardinality(offsets) < start.seq), max(bytes)""",
    events="""SELECT * FROM (
        SELECT *, sum(octet_length(data)) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) AS bytes
        FROM arbiter.events WHERE stream_id = s.id AND seq > start.seq {conditions}
        ORDER BY seq LIMIT %(rows)s) AS counted WHERE bytes - octet_length(data) < %(bytes)s""",
)


def read_pages(
    db: Queryable,
    cursors: Cursors,
    wanted: Filter = EVERYTHING,
    rows: int = PAGE_ROWS,
    times: bool = False,
) -> list[Page]:
    """The next page of each stream. A page's `after` lies past its cursor if events are gone."""
    plain = _read_plain(db, cursors, rows) if wanted == EVERYTHING and not times else {}
    others = [cursor for cursor in cursors if cursor[0].key not in plain]
    pages = plain | (_read_any(db, others, wanted, rows, times) if others else {})
    return [pages.get(ref.key) or Page(Stream(ref), after, after) for ref, after in cursors]


def _read_plain(db: Queryable, cursors: Cursors, rows: int) -> dict[str, Page]:
    pages = {}
    for stream, after, (types, data, subjects) in _select(db, _PLAIN_PAGES, cursors, rows=rows):
        seqs = range(after + 1, min(after + rows, stream.last_seq) + 1)
        if len(kinds := _lines(types)) == len(seqs):
            columns = (seqs, kinds, _lines(data), _lines(subjects))
            pages[stream.ref.key] = Page(stream, after, after + len(seqs), *columns)
    return pages


def _read_any(
    db: Queryable, cursors: Cursors, wanted: Filter, rows: int, times: bool
) -> dict[str, Page]:
    conditions, params = _conditions(wanted)
    if scans := wanted != EVERYTHING and len(wanted.subjects or ()) != 1:
        conditions += f" AND seq <= start.seq + {SCAN_SEQS}"
    sql, pages = _ANY_PAGES.format(conditions=conditions), {}
    for stream, after, found in _select(db, sql, cursors, rows=rows, times=times, **params):
        types, data, subjects, seqs, written, offsets, size = found
        upto = max(after, min(stream.last_seq, after + SCAN_SEQS) if scans else stream.last_seq)
        numbers = _numbers(seqs)
        if numbers and (len(numbers) == rows or size >= PAGE_BYTES // len(cursors)):
            upto = numbers[-1]
        columns = (numbers, _lines(types), _lines(data), _lines(subjects), _numbers(written))
        pages[stream.ref.key] = Page(stream, after, upto, *columns, offsets or ())
    return pages


def _select(
    db: Queryable, sql: str, cursors: Cursors, **params: Any
) -> Iterator[tuple[Stream, int, Any]]:
    """For each stream that has a row: its state, where its page starts, and the page's columns."""
    asked = {ref.key: (ref, after) for ref, after in cursors}
    # Hex digits and numbers. A lone row of VALUES is planned as constants, which an array is not.
    values = ", ".join(f"('{key}', {after:d}::bigint)" for key, (_, after) in asked.items())
    params["asked"] = AsIs(values)
    width = len(Stream._fields) - 1
    for key, *row in db.query(sql, params | {"bytes": PAGE_BYTES // len(cursors)}):
        ref, after = asked[key]
        stream = Stream(ref, *row[-width:])
        yield stream, max(after, stream.first_seq - 1), row[:-width]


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
    db: Queryable,
    ref: StreamRef,
    after: int,
    limit: int,
    wanted: Filter = EVERYTHING,
    upto: float = math.inf,
) -> tuple[Page, bool]:
    """For a JSON answer: `limit` events at most, with their times, and whether more follow."""
    whole = read_pages(db, [(ref, after)], wanted, min(limit + 1, PAGE_ROWS), times=True)[0]
    while whole.upto < min(upto, whole.stream.last_seq) and len(whole.seqs) <= limit:
        if whole.size >= ANSWER_BYTES:
            return whole, True
        rows = min(limit + 1 - len(whole.seqs), PAGE_ROWS)
        page = read_pages(db, [(ref, whole.upto)], wanted, rows, times=True)[0]
        if page.after > whole.upto:  # An answer has no hole inside it.
            return whole, True
        whole = join_pages([whole, page])
    within = bisect_right(whole.seqs, upto)
    return whole.first(min(limit, within)), within > limit


def read_last(
    db: Queryable, stream: Stream, limit: int, wanted: Filter, upto: int
) -> tuple[Page, bool]:
    """Like `read_up_to`, but it keeps the newest, and says whether older ones exist."""
    after = cursor_before_last(db, stream, limit, upto, wanted)
    page, cut_short = read_up_to(db, stream.ref, after, limit, wanted, upto)
    while cut_short:  # They are too large for one answer.
        page, cut_short = read_up_to(db, stream.ref, page.upto, limit, wanted, upto)
    return page, bool(_newest(db, stream, 1, min(page.after, upto), wanted))


def cursor_before_last(
    db: Queryable, stream: Stream, count: int, upto: int, wanted: Filter = EVERYTHING
) -> int:
    """The cursor from which exactly the last `count` wanted events up to `upto` follow."""
    if wanted == EVERYTHING or count == 0:
        return max(stream.first_seq - 1, upto - count)
    return (_newest(db, stream, count, upto, wanted) or stream.first_seq) - 1


def _newest(db: Queryable, stream: Stream, rank: int, upto: int, wanted: Filter) -> int | None:
    """The seq of the wanted event that is `rank`th from the end, if there are that many."""
    conditions, params = _conditions(wanted)
    rows = db.query(
        f"""SELECT seq FROM arbiter.events
            WHERE stream_id = %(id)s AND seq BETWEEN %(first)s AND %(upto)s {conditions}
            ORDER BY seq DESC OFFSET %(skip)s LIMIT 1""",
        params | {"id": stream.id, "first": stream.first_seq, "upto": upto, "skip": rank - 1},
    )
    return int(rows[0][0]) if rows else None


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
