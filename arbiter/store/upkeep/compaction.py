"""Compaction: merging neighbouring events in a closed stream into single rows."""

import json
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from arbiter.concurrency.failures import log_failure
from arbiter.errors import Unavailable
from arbiter.postgres.database import Database, Transaction
from arbiter.store.events import Page, widest_of
from arbiter.store.read import read_page
from arbiter.store.streams import Stream, select_streams

#: How long after a stream closes compaction waits, so that live readers get the events unmerged.
SETTLE_MS = 2000
POSTPONE_SECONDS = 60


class Merged(NamedTuple):
    """A row after compaction: one or more neighbouring events, stored under the seq of the last."""

    seq: int
    type: str
    data: str
    #: Where each original event begins within the merged one, in a unit that the dialect chooses.
    #: Empty if the row is a single event.
    offsets: Sequence[int] = ()


_REWRITE = """
DELETE FROM arbiter.events
WHERE stream_id = %(id)s AND seq > %(after)s AND seq <= %(upto)s AND seq <> ALL(%(kept)s);
UPDATE arbiter.events e SET data = new.data, offsets = new.offsets
FROM json_to_recordset(%(merged)s) AS new (seq bigint, data text, offsets integer[])
WHERE e.stream_id = %(id)s AND e.seq = new.seq AND e.seq > %(after)s AND e.seq <= %(upto)s
"""
_DUE = """
kind = %s AND compact_after IS NOT NULL AND closed_at < arbiter.now_ms() - %s
AND key <> ALL(%s::text[]) LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED
"""

#: The keys of streams whose compaction hit a transient error, each with the monotonic time until
#: which this process skips it.
_postponed: dict[str, float] = {}


def compact_next_page(db: Database, kind: str, merge: Callable[[Page], list[Merged]]) -> bool:
    """Compact one page of one closed stream that is due, and say whether there was one.

    The rewrite is atomic, so a reader sees the page wholly before or wholly after it. A stream that
    fails would be picked first again, and so block all the others. So it is skipped: for a while
    after a transient error, and otherwise for good. It reads the same uncompacted.
    """
    for key, until in list(_postponed.items()):
        if until < time.monotonic():
            _postponed.pop(key, None)
    stream = None
    try:
        with db.transaction() as tx:
            for stream in select_streams(tx, _DUE, [kind, SETTLE_MS, list(_postponed)]):
                _compact_page(tx, stream, merge)
    except Exception as error:
        if stream is None:
            raise
        if isinstance(error, Unavailable):
            _postponed[stream.ref.key] = time.monotonic() + POSTPONE_SECONDS
            raise
        db.query("UPDATE arbiter.streams SET compact_after = NULL WHERE id = %s", [stream.id])
        log_failure(f"Gave up compacting the {kind} {stream.ref.name}: it", error)
    return stream is not None


def _compact_page(tx: Transaction, stream: Stream, merge: Callable[[Page], list[Merged]]) -> None:
    page = read_page(tx, stream.ref, stream.compact_after or 0)
    rows = merge(page)
    if merged := [row._asdict() for row in rows if row.offsets]:
        span = {"id": stream.id, "after": page.after, "upto": page.upto}
        kept = [row.seq for row in rows]
        # A SQL_ASCII database stores any text, but cannot decode the JSON escape of an é.
        tx.defer(_REWRITE, span | {"kept": kept, "merged": json.dumps(merged, ensure_ascii=False)})
    tx.defer(
        """UPDATE arbiter.streams SET compact_after = nullif(%s, last_seq),
               widest = greatest(widest, %s) WHERE id = %s""",
        [page.upto, widest_of([row.data for row in rows]), stream.id],
    )
