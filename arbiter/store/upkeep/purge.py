"""Purging: deleting the rows of trimmed events, which lie below their stream's `first_seq`."""

from collections.abc import Callable

from arbiter.postgres.database import Transaction

BATCH_ROWS = 5000
BATCH_STREAMS = 200

# While someone holds a snapshot, deleted rows stay in the index. Starting at `purged_below` keeps
# a batch from walking over those of all the batches before it.
_UNPURGED = "FROM arbiter.events WHERE stream_id = s.id AND seq >= coalesce(s.purged_below, 0)"
_PURGE = f"""
WITH stream AS (
    SELECT id, first_seq, purged_below FROM arbiter.streams WHERE needs_purge AND id > %(after)s
    ORDER BY id LIMIT {BATCH_STREAMS}
), doomed AS (
    SELECT old.ctid FROM stream s, LATERAL (
        SELECT ctid {_UNPURGED} AND seq < s.first_seq ORDER BY seq LIMIT %(rows)s) AS old
    LIMIT %(rows)s
), gone AS (
    DELETE FROM arbiter.events WHERE ctid = ANY(ARRAY(SELECT ctid FROM doomed)) RETURNING stream_id
)
SELECT count(*), max(stream_id), ARRAY(SELECT ARRAY[id, first_seq] FROM stream) FROM gone
"""
# The mark stops at the `first_seq` that the purge saw: later rows may not be visible here yet.
_MARK = f"""
UPDATE arbiter.streams known SET purged_below = mark.seq, needs_purge = mark.seq < known.first_seq
FROM unnest(%s::bigint[], %s::bigint[]) AS seen (id, first_seq), LATERAL (
    SELECT least(seen.first_seq, (SELECT seq {_UNPURGED} ORDER BY seq LIMIT 1)) AS seq
    FROM arbiter.streams s WHERE s.id = seen.id FOR NO KEY UPDATE SKIP LOCKED) AS mark
WHERE known.id = seen.id AND known.id = ANY(%s)
"""


def purge_chore() -> Callable[[Transaction], bool]:
    """Make the chore that deletes trimmed events' rows, and locks no stream while it does.

    It goes round the streams by id, with at most one batch for each in a lap, so none starves.
    """
    after, needs_another_lap = 0, False

    def purge_events(tx: Transaction) -> bool:
        nonlocal after, needs_another_lap
        [(deleted, last_id, streams)] = tx.query(_PURGE, {"after": after, "rows": BATCH_ROWS})
        if is_full := deleted == BATCH_ROWS:
            streams = [stream for stream in streams if stream[0] <= last_id]
            needs_another_lap = True
        if streams:
            ids, first_seqs = map(list, zip(*streams, strict=True))
            tx.defer(_MARK, [ids, first_seqs, ids])
            if is_full or len(ids) == BATCH_STREAMS:
                after = max(ids)
                return True
        more, after, needs_another_lap = needs_another_lap, 0, False
        return more

    return purge_events
