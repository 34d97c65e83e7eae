"""Remembering a named reader's lists of streams, so that its cursor outlives a change of list.

A list's cursor has a position for each stream, but only a checksum of their names.
"""

import hashlib
from collections.abc import Callable, Sequence

from arbiter.postgres.database import Database, Transaction
from arbiter.store.upkeep.purge import BATCH_ROWS
from arbiter.streams.models import stream_lists

DAY_MS = 86_400_000
KEPT_MS = 30 * DAY_MS

#: Notes a reader's present names, and returns those of its list with a given checksum, if known.
Recall = Callable[[Sequence[str], str], Sequence[str] | None]

# A list that is known is written once a day. To lose one in a crash costs only a refused cursor.
_RECALL = f"""
SET LOCAL synchronous_commit = off;
INSERT INTO {stream_lists} SELECT %(reader)s, %(checksum)s, %(names)s, arbiter.now_ms()
WHERE NOT EXISTS (SELECT FROM {stream_lists} WHERE reader = %(reader)s AND checksum = %(checksum)s
                  AND used_at > arbiter.now_ms() - {DAY_MS})
ON CONFLICT (reader, checksum) DO UPDATE SET used_at = excluded.used_at;
SELECT names FROM {stream_lists} WHERE reader = %(reader)s AND checksum = %(earlier)s
"""
_FORGET = f"""
DELETE FROM {stream_lists} WHERE ctid = ANY(ARRAY(
    SELECT ctid FROM {stream_lists} WHERE used_at < (SELECT arbiter.now_ms()) - {KEPT_MS}
    LIMIT {BATCH_ROWS})) RETURNING 1
"""


def checksum(names: Sequence[str]) -> str:
    """Hash a sorted list of names to the eight characters with which its cursors begin."""
    return hashlib.blake2b(" ".join(names).encode(), digest_size=4).hexdigest()


def recall(db: Database, reader: str, names: Sequence[str], earlier: str) -> list[str] | None:
    """Note a reader's names, and return those of its list whose checksum is `earlier`, if any."""
    params = {"reader": reader, "checksum": checksum(names), "names": " ".join(names)}
    rows = db.query(_RECALL, params | {"earlier": earlier if earlier.isalnum() else ""})
    return rows[0][0].split() if rows else None


def forget_old_lists(tx: Transaction) -> bool:
    """The janitor's chore that deletes the lists with which no reader has connected for a month."""
    return len(tx.query(_FORGET)) == BATCH_ROWS
