"""Reading a given number of a stream's events: the next ones after a cursor, or the newest."""

import math
from bisect import bisect_right

from arbiter.postgres.database import Queryable
from arbiter.store.events import EVERYTHING, PAGE_BYTES, PAGE_ROWS, Filter, Page, join_pages
from arbiter.store.read import SCAN_SEQS, filter_sql, read_pages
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
    """Read up to `limit` events after a cursor, with their times, and say whether more follow.

    It is for JSON answers, so it stops early once it has `ANSWER_BYTES`.
    """
    whole = read_pages(db, [(ref, after)], wanted, min(limit + 1, PAGE_ROWS), times=True)[0]
    while whole.upto < min(upto, whole.stream.last_seq) and len(whole.seqs) <= limit:
        if whole.size >= ANSWER_BYTES:
            return whole, True
        rows = min(limit + 1 - len(whole.seqs), PAGE_ROWS)
        page = read_pages(db, [(ref, whole.upto)], wanted, rows, times=True)[0]
        if page.after > whole.upto:  # Events were trimmed meanwhile: stop before the hole.
            return whole, True
        whole = join_pages([whole, page])
    within = bisect_right(whole.seqs, upto)
    return whole.first(min(limit, within)), within > limit


def read_last(
    db: Queryable, stream: Stream, limit: int, wanted: Filter, upto: int
) -> tuple[Page, bool]:
    """Read the newest `limit` events up to seq `upto`, and say whether older ones exist."""
    after = cursor_before_last(db, stream, limit, upto, wanted)
    page, cut_short = read_up_to(db, stream.ref, after, limit, wanted, upto)
    while cut_short:  # They are too large for one answer.
        page, cut_short = read_up_to(db, stream.ref, page.upto, limit, wanted, upto)
    return page, bool(_newest(db, stream, 1, min(page.after, upto), wanted))


def cursor_before_last(
    db: Queryable, stream: Stream, count: int, upto: int, wanted: Filter = EVERYTHING
) -> int:
    """Find the cursor that is followed by just the last `count` matching events up to `upto`."""
    if wanted == EVERYTHING or count == 0:
        return max(stream.first_seq - 1, upto - count)
    return (_newest(db, stream, count, upto, wanted) or stream.first_seq) - 1


def _newest(db: Queryable, stream: Stream, rank: int, upto: int, wanted: Filter) -> int | None:
    """Find the seq of the `rank`th newest matching event up to `upto`, or None if too few match.

    Only a single subject has an index. Any other search goes back `SCAN_SEQS` at a time.
    """
    conditions, params = filter_sql(wanted)
    sql = f"""SELECT count(*), min(seq) FROM (
                  SELECT seq FROM arbiter.events
                  WHERE stream_id = %(id)s AND seq BETWEEN %(first)s AND %(upto)s {conditions}
                  ORDER BY seq DESC LIMIT %(rank)s) AS newest"""
    span = upto if len(wanted.subjects or ()) == 1 else SCAN_SEQS
    while upto >= stream.first_seq:
        first = max(stream.first_seq, upto - span + 1)
        asked = {"id": stream.id, "first": first, "upto": upto, "rank": rank}
        [(count, seq)] = db.query(sql, params | asked)
        if count == rank:
            return int(seq)
        rank, upto = rank - count, first - 1
    return None
