"""Reading by count: so many events from a cursor, or the last so many."""

import math
from bisect import bisect_right

from arbiter.postgres.database import Queryable
from arbiter.store.events import EVERYTHING, PAGE_BYTES, PAGE_ROWS, Filter, Page, join_pages
from arbiter.store.read import filter_sql, read_pages
from arbiter.store.streams import Stream, StreamRef

ANSWER_BYTES = 4 * PAGE_BYTES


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
    conditions, params = filter_sql(wanted)
    rows = db.query(
        f"""SELECT seq FROM arbiter.events
            WHERE stream_id = %(id)s AND seq BETWEEN %(first)s AND %(upto)s {conditions}
            ORDER BY seq DESC OFFSET %(skip)s LIMIT 1""",
        params | {"id": stream.id, "first": stream.first_seq, "upto": upto, "skip": rank - 1},
    )
    return int(rows[0][0]) if rows else None
