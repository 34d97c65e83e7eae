"""Rewriting a finished stream's neighbouring events as one row."""

import json
from collections.abc import Callable, Sequence
from typing import NamedTuple

from arbiter.postgres.database import Database
from arbiter.store.events import Page, widest_of
from arbiter.store.read import read_page
from arbiter.store.streams import select_streams

#: Readers at the live end have this long to get each event on its own.
SETTLE_MS = 2000


class Merged(NamedTuple):
    """Neighbouring events as one, under the seq of the last."""

    seq: int
    type: str
    data: str
    #: Where each of the events began, in the dialect's own measure. Empty for a lone event.
    offsets: Sequence[int] = ()


_REWRITE = """
DELETE FROM arbiter.events
WHERE stream_id = %(id)s AND seq > %(after)s AND seq <= %(upto)s AND seq <> ALL(%(kept)s);
UPDATE arbiter.events e SET data = new.data, offsets = new.offsets
FROM json_to_recordset(%(merged)s) AS new (seq bigint, data text, offsets integer[])
WHERE e.stream_id = %(id)s AND e.seq = new.seq AND e.seq > %(after)s AND e.seq <= %(upto)s
"""


def compact_next_page(db: Database, kind: str, merge: Callable[[Page], list[Merged]]) -> bool:
    """Compact one page of one stream, if any is due. A reader sees it before or after, whole."""
    with db.transaction() as tx:
        due = """kind = %s AND compact_after IS NOT NULL AND closed_at < arbiter.now_ms() - %s
                 LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED"""
        for stream in select_streams(tx, due, [kind, SETTLE_MS]):
            page = read_page(tx, stream.ref, stream.compact_after or 0)
            rows = merge(page)
            if merged := [row._asdict() for row in rows if row.offsets]:
                span = {"id": stream.id, "after": page.after, "upto": page.upto}
                kept = [row.seq for row in rows]
                tx.defer(_REWRITE, span | {"kept": kept, "merged": json.dumps(merged)})
            tx.defer(
                """UPDATE arbiter.streams SET compact_after = nullif(%s, last_seq),
                       widest = greatest(widest, %s) WHERE id = %s""",
                [page.upto, widest_of([row.data for row in rows]), stream.id],
            )
            return True
    return False
