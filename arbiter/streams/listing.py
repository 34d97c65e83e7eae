"""Listing the named streams whose names begin with a prefix, newest first.

No one index has both orders. A rare prefix is read whole, by name. A common one is read from
`streams_by_block`, which sorts each block of ids by name, one block at a time from the newest.
"""

from arbiter.postgres.database import Queryable
from arbiter.store.streams import Stream, list_streams, listed_below, page_start, select_streams
from arbiter.streams.writes import KIND

#: A prefix is rare if fewer streams than this have it, counting deleted ones.
RARE_STREAMS = 500
#: How many ids a block of `streams_by_block` spans.
BLOCK_IDS = 4096

_HAS_PREFIX = f"""tenant = %(tenant)s AND kind = '{KIND}'
                  AND name COLLATE "C" >= %(prefix)s AND name COLLATE "C" < %(past_prefix)s"""
_BY_NAME = f"""SELECT id, present FROM arbiter.streams WHERE {_HAS_PREFIX}
               ORDER BY name COLLATE "C" LIMIT {RARE_STREAMS}"""
# Each step finds the next block that has any of the tenant's streams, and adds its matches. The
# range of ids bounds a step while the index is still being built.
_BY_BLOCK = f"""
WITH RECURSIVE walk (below, ids) AS (
    SELECT %(below)s::bigint, ARRAY[]::bigint[]
    UNION ALL
    SELECT block.n * {BLOCK_IDS}, walk.ids || ARRAY(
        SELECT id FROM arbiter.streams WHERE {_HAS_PREFIX} AND present
          AND id / {BLOCK_IDS} BETWEEN block.n AND block.n
          AND id >= block.n * {BLOCK_IDS} AND id < walk.below
        ORDER BY id / {BLOCK_IDS}, name COLLATE "C")
    FROM walk, LATERAL (
        SELECT id / {BLOCK_IDS} AS n FROM arbiter.streams
        WHERE {listed_below("%(tenant)s", f"'{KIND}'", "''", "walk.below")} LIMIT 1) AS block
    WHERE cardinality(walk.ids) <= %(limit)s)
SELECT ids FROM walk WHERE below = (SELECT min(below) FROM walk)
"""


def list_named(
    db: Queryable, tenant: str, prefix: str, before: str | None, limit: int
) -> tuple[list[Stream], bool]:
    """List one page of a tenant's named streams that have a prefix, and say whether more follow."""
    if not prefix:
        return list_streams(db, tenant, KIND, before=before, limit=limit)
    below = page_start(db, tenant, KIND, before)
    params = {
        "tenant": tenant,
        "prefix": prefix,
        "past_prefix": prefix + "\x7f",
    }  # Names are ASCII.
    if len(rows := db.query(_BY_NAME, params)) < RARE_STREAMS:
        ids = [stream_id for stream_id, present in rows if present and stream_id < below]
    else:
        [(ids,)] = db.query(_BY_BLOCK, params | {"below": below, "limit": limit})
    page = sorted(ids, reverse=True)[:limit]
    found = select_streams(db, "id = ANY(%s::bigint[]) ORDER BY id DESC", [page])
    return [stream for stream in found if stream.present], len(ids) > limit
