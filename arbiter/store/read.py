"""Reading streams' events from the table, in pages of bounded size."""

from collections.abc import Iterator, Sequence
from typing import Any

from arbiter.postgres.database import Queryable
from arbiter.postgres.prepared import Prepared
from arbiter.store.events import EVERYTHING, PAGE_BYTES, PAGE_ROWS, Filter, Page
from arbiter.store.streams import COLUMNS, Stream, StreamRef, row_where

Cursors = Sequence[tuple[StreamRef, int]]

#: The most seqs that one filtered query scans, which bounds the search for a rare event type.
SCAN_SEQS = 20_000
#: For how long after a stream closes its merged rows can be split again, for its live readers.
LIVE_MS = 15_000

# One statement, so the stream's row and its events come from one snapshot. Each column arrives
# as one string, which is far cheaper for both sides than a thousand rows.
_PAGES = r"""
SELECT s.key, page.*, {columns}
FROM unnest(%(keys)s::text[], %(afters)s::bigint[]) AS asked (key, seq),
LATERAL (SELECT * {stream}) AS s,
LATERAL (SELECT greatest(asked.seq, s.first_seq - 1) AS seq) AS start,
LATERAL (
    SELECT string_agg(type, E'\n'), string_agg(data, E'\n'), {details}
    FROM ({events}) AS event
) AS page
"""
# The usual page: every event, of a stream whose events are all small. It cannot be too large, and
# if it has a row for each seq, those can be counted off. A merged row makes the count fall short.
_PLAIN_SQL = _PAGES.format(
    columns=COLUMNS,
    stream=row_where("key", "asked.key"),
    details=r"string_agg(subject, E'\n')",
    events="""SELECT type, data, subject FROM arbiter.events
              WHERE stream_id = s.id AND seq > start.seq AND seq <= start.seq + %(rows)s
                AND offsets IS NULL
                AND s.widest * least(%(rows)s, s.last_seq - start.seq) <= %(bytes)s ORDER BY seq""",
)
_PLAIN_PAGES = Prepared("plain_pages", _PLAIN_SQL)
_ANY_PAGES = _PAGES.format(
    columns=COLUMNS,
    stream=row_where("key", "asked.key"),
    details=r"""string_agg(subject, E'\n'), string_agg(seq::text, E'\n'),
        string_agg(written_at::text, E'\n') FILTER (WHERE %(times)s),
        json_object_agg(seq, offsets) FILTER (WHERE offsets IS NOT NULL AND (
            seq - cardinality(offsets) < start.seq OR s.compact_after IS NOT NULL
            OR coalesce(s.closed_at > arbiter.now_ms() - %(live_ms)s, true))), max(bytes)""",
    events="""SELECT * FROM (
        SELECT *, sum(octet_length(data)) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) AS bytes
        FROM arbiter.events WHERE stream_id = s.id AND seq > start.seq {conditions}
        ORDER BY seq LIMIT %(rows)s) AS counted WHERE bytes - octet_length(data) < %(bytes)s""",
)
_UNFILTERED_PAGES = Prepared("unfiltered_pages", _ANY_PAGES.format(conditions=""))


def read_pages(
    db: Queryable,
    cursors: Cursors,
    wanted: Filter = EVERYTHING,
    rows: int = PAGE_ROWS,
    times: bool = False,
    try_dense: bool = True,
    size: int = PAGE_BYTES,
) -> list[Page]:
    """Read the next page of events of each stream, from that stream's cursor.

    If events were trimmed or deleted, the page's `after` lies past its cursor. The cheap *plain*
    query, for unfiltered, small, unmerged events, is tried first. `try_dense=False` skips it, which
    saves a query where the caller knows that it would fail. The other query's pages stop at about
    `size` bytes in all. A filtered read may end inside a merged row, so runs are read whole.
    """
    try_dense = try_dense and wanted == EVERYTHING and not times
    plain = _read_plain(db, cursors, rows) if try_dense else {}
    others = [cursor for cursor in cursors if cursor[0].key not in plain]
    pages = plain | (_read_any(db, others, wanted, rows, size, times) if others else {})
    return [pages[ref.key] for ref, _ in cursors]


def looks_dense(stream: Stream, after: int, previous: Page | None = None) -> bool:
    """Guess whether the cheap query for small, unmerged events can read the page after a seq.

    A wrong guess only costs time. The stream's row shows whether it has large events. Merged rows
    show only in the previous page.
    """
    narrow = stream.widest * min(PAGE_ROWS, stream.last_seq - after) <= PAGE_BYTES
    return narrow and (previous is None or previous.dense)


def _read_plain(db: Queryable, cursors: Cursors, rows: int) -> dict[str, Page]:
    """Read pages with the cheap query, omitting streams whose page has large or merged events."""
    pages = _blank(cursors)
    for stream, after, (types, data, subjects) in _select(
        db, _PLAIN_PAGES, cursors, PAGE_BYTES, rows=rows
    ):
        seqs = range(after + 1, min(after + rows, stream.last_seq) + 1)
        if len(kinds := _lines(types)) == len(seqs):
            columns = (seqs, kinds, _lines(data), _lines(subjects))
            pages[stream.ref.key] = Page(stream, after, after + len(seqs), *columns)
        else:
            del pages[stream.ref.key]
    return pages


def _read_any(
    db: Queryable, cursors: Cursors, wanted: Filter, rows: int, size: int, times: bool
) -> dict[str, Page]:
    conditions, params = filter_sql(wanted)
    if scans := wanted != EVERYTHING and len(wanted.subjects or ()) != 1:
        conditions += f" AND seq <= start.seq + {SCAN_SEQS}"
    sql = _ANY_PAGES.format(conditions=conditions) if conditions else _UNFILTERED_PAGES
    pages = _blank(cursors)
    params |= {"rows": rows, "times": times, "live_ms": LIVE_MS}
    for stream, after, found in _select(db, sql, cursors, size, **params):
        types, data, subjects, seqs, written, offsets, taken = found
        upto = max(after, min(stream.last_seq, after + SCAN_SEQS) if scans else stream.last_seq)
        numbers = _numbers(seqs)
        if numbers and (len(numbers) == rows or taken >= size // len(cursors)):
            upto = numbers[-1]
        columns = (numbers, _lines(types), _lines(data), _lines(subjects), _numbers(written))
        offsets = offsets and {int(seq): own for seq, own in offsets.items()}
        pages[stream.ref.key] = Page(stream, after, upto, *columns, offsets)
    return pages


def _blank(cursors: Cursors) -> dict[str, Page]:
    """Make an empty page for each cursor, which is the result for a stream that has no row."""
    return {ref.key: Page(Stream(ref), after, after) for ref, after in cursors}


def _select(
    db: Queryable, sql: str | Prepared, cursors: Cursors, size: int, **params: Any
) -> Iterator[tuple[Stream, int, Any]]:
    """Run a page query, and yield each existing stream with its page's start seq and columns."""
    asked = {ref.key: (ref, after) for ref, after in cursors}
    params |= {"keys": list(asked), "afters": [after for _, after in asked.values()]}
    width = len(Stream._fields) - 1
    for key, *row in db.query(sql, params | {"bytes": size // len(cursors)}):
        ref, after = asked[key]
        stream = Stream(ref, *row[-width:])
        yield stream, max(after, stream.first_seq - 1), row[:-width]


def read_page(
    db: Queryable,
    ref: StreamRef,
    after: int,
    wanted: Filter = EVERYTHING,
    rows: int = PAGE_ROWS,
    try_dense: bool = True,
    size: int = PAGE_BYTES,
) -> Page:
    return read_pages(db, [(ref, after)], wanted, rows, False, try_dense, size)[0]


def read_all(
    db: Queryable, ref: StreamRef, after: int, wanted: Filter = EVERYTHING
) -> Iterator[Page]:
    """Yield a stream's events after a cursor, page by page, up to its current end."""
    page = read_page(db, ref, after, wanted)
    yield page
    while (after := page.upto) < page.stream.last_seq:
        page = read_page(db, ref, after, wanted, try_dense=looks_dense(page.stream, after, page))
        yield page


def filter_sql(wanted: Filter) -> tuple[str, dict[str, Any]]:
    """Translate an event filter into SQL `AND` conditions and their parameters."""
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
