"""Purging: deleting the rows of trimmed events, which lie below their stream's `first_seq`."""

from arbiter.postgres.database import Transaction

BATCH_ROWS = 5000

_PURGE = """
WITH stream AS (
    SELECT id, first_seq FROM arbiter.streams WHERE needs_purge LIMIT 100
), doomed AS (
    SELECT old.ctid FROM stream, LATERAL (
        SELECT ctid FROM arbiter.events WHERE stream_id = stream.id AND seq < stream.first_seq
        ORDER BY seq LIMIT %(rows)s) AS old
    LIMIT %(rows)s
), gone AS (
    DELETE FROM arbiter.events WHERE ctid = ANY(ARRAY(SELECT ctid FROM doomed)) RETURNING 1
)
SELECT count(*), ARRAY(SELECT id FROM stream) FROM gone
"""
_MARK_PURGED = """
UPDATE arbiter.streams SET needs_purge = false WHERE id = ANY(ARRAY(
    SELECT id FROM arbiter.streams s WHERE id = ANY(%s) AND s.first_seq <= coalesce(
        (SELECT min(seq) FROM arbiter.events WHERE stream_id = s.id), s.first_seq)
    FOR NO KEY UPDATE SKIP LOCKED))
"""


def purge_events(tx: Transaction) -> bool:
    """Delete one batch of trimmed events' rows, and return whether more may be left.

    No stream is locked while the rows are deleted.
    """
    [(deleted, stream_ids)] = tx.query(_PURGE, {"rows": BATCH_ROWS})
    if stream_ids:
        tx.defer(_MARK_PURGED, [stream_ids])
    return bool(deleted == BATCH_ROWS or (deleted and len(stream_ids) == 100))
