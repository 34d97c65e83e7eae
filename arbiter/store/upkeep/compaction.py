"""Compaction: merging neighbouring events in a closed stream into single rows."""

import json
import time
from collections.abc import Callable, Sequence

from arbiter.concurrency.failures import log_failure
from arbiter.errors import Unavailable
from arbiter.postgres.database import Database, Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.store.events import Merged, Page, widest_of
from arbiter.store.read import read_pages
from arbiter.store.streams import Stream, select_streams

#: How many streams one transaction compacts.
BATCH_STREAMS = 20
POSTPONE_SECONDS = 60

Merge = Callable[[Page], list[Merged]]

_REWRITE = Prepared(
    "rewrite_events",
    """WITH gone AS (
           DELETE FROM arbiter.events WHERE stream_id = %(id)s AND seq > %(after)s
           AND seq <= %(upto)s AND seq <> ALL(%(kept)s::bigint[]))
       UPDATE arbiter.events e SET data = new.data, offsets = new.offsets
       FROM json_to_recordset(%(merged)s) AS new (seq bigint, data text, offsets integer[])
       WHERE e.stream_id = %(id)s AND e.seq = new.seq AND e.seq > %(after)s AND e.seq <= %(upto)s
       AND e.offsets IS DISTINCT FROM new.offsets""",
)
_MOVE_ON = Prepared(
    "move_compaction_on",
    """UPDATE arbiter.streams SET compact_after = nullif(%s, last_seq),
           widest = greatest(widest, %s) WHERE id = %s""",
)
_DUE = """kind = %s AND compact_after IS NOT NULL AND key <> ALL(%s::text[])
          LIMIT %s FOR NO KEY UPDATE SKIP LOCKED"""
#: The keys of streams whose compaction hit a transient error, each with the monotonic time until
#: which this process skips it.
_postponed: dict[str, float] = {}


def compact_some(db: Database, kind: str, merge: Merge, count: int = BATCH_STREAMS) -> bool:
    """Compact the next page of some closed streams, and say whether there were any.

    The rewrite is atomic, so a reader sees a page wholly before or wholly after it. A stream that
    fails would be picked first again, and so block all the others. So it is skipped: for a while
    after a transient error, and otherwise for good. It reads the same uncompacted.
    """
    for key, until in list(_postponed.items()):
        if until < time.monotonic():
            _postponed.pop(key, None)
    streams: list[Stream] = []
    try:
        with db.transaction() as tx:
            if streams := select_streams(tx, _DUE, [kind, list(_postponed), count]):
                cursors = [(stream.ref, stream.compact_after or 0) for stream in streams]
                for page in read_pages(tx, cursors, try_dense=False):
                    widest = rewrite(tx, page, merge(page))
                    tx.defer(_MOVE_ON, [page.upto, widest, page.stream.id])
    except Exception as error:
        if not streams:
            raise
        if len(streams) > 1:  # One at a time, to find the one at fault.
            return sum(compact_some(db, kind, merge, 1) for _ in streams) > 0
        [stream] = streams
        if isinstance(error, Unavailable):
            _postponed[stream.ref.key] = time.monotonic() + POSTPONE_SECONDS
            raise
        db.query("UPDATE arbiter.streams SET compact_after = NULL WHERE id = %s", [stream.id])
        log_failure(f"Gave up compacting the {kind} {stream.ref.name}: it", error)
    return bool(streams)


def rewrite(tx: Transaction, page: Page, rows: Sequence[Merged]) -> int:
    """Store a page of a locked stream as these rows, and return a bound on the largest's bytes."""
    if merged := [row._asdict() for row in rows if row.offsets]:
        span = {"id": page.stream.id, "after": page.after, "upto": page.upto}
        kept = [row.seq for row in rows]
        # A SQL_ASCII database stores any text, but cannot decode the JSON escape of an é.
        tx.defer(_REWRITE, span | {"kept": kept, "merged": json.dumps(merged, ensure_ascii=False)})
    return widest_of([row.data for row in rows])
