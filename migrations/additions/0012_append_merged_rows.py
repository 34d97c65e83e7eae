"""The fast append, for rows that may each hold several events. See `arbiter.store.fast_append`.

The release before goes on calling `arbiter.append`, which stores a row for each event.
"""

from alembic import op

revision = "0012"
down_revision = "0011"

# The first seven arrays have an item for each stream, in the order in which to lock them. Of a
# stream that is left alone, the id is 0.
_LOCK = """
SELECT array_agg(s.ctid), array_agg(coalesce(s.id, 0)), array_agg(s.last_seq),
       array_agg(greatest(s.updated_at, clock))
INTO rows, ids, ends, times
FROM unnest(keys, afters, fences) AS asked (key, after, fence) LEFT JOIN LATERAL (
    SELECT ctid, * FROM arbiter.streams WHERE key BETWEEN asked.key AND asked.key
    ORDER BY key DESC LIMIT 1 FOR NO KEY UPDATE {}
) AS s ON s.present AND s.closed_at IS NULL
      AND s.last_seq = coalesce(asked.after, s.last_seq)
      AND s.attributes = coalesce(asked.fence, s.attributes)
"""

# A stream gets `counts` rows, which hold `growths` events. If any row is merged, `steps` has each
# row's seq less its stream's last, and `offset_lines` each row's offsets or an empty line.
APPEND = f"""
CREATE FUNCTION arbiter.append_rows(
    keys text[], afters bigint[], fences text[], starts integer[], counts integer[],
    growths integer[], widths integer[], type_lines text, data_lines text, steps integer[],
    offset_lines text, all_or_none boolean,
    OUT ids bigint[], OUT ends bigint[], OUT times bigint[]
) LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    clock bigint := arbiter.now_ms();
    all_types text[] := string_to_array(type_lines, E'\\n');
    all_data text[] := string_to_array(data_lines, E'\\n');
    all_offsets text[] := string_to_array(offset_lines, E'\\n', '');
    rows tid[];
BEGIN
    IF NOT all_or_none THEN
        {_LOCK.format("SKIP LOCKED")};
    -- Whoever must create a stream does so before taking any lock, or two could deadlock.
    ELSIF cardinality(keys) = 1 OR NOT EXISTS (
        SELECT FROM unnest(keys) AS asked (key) WHERE (
            SELECT true FROM arbiter.streams WHERE key BETWEEN asked.key AND asked.key
            ORDER BY key DESC LIMIT 1) IS NULL
    ) THEN
        {_LOCK.format("")};
    END IF;
    IF ids IS NULL OR all_or_none AND 0 = ANY(ids) THEN
        ids := NULL;
        RETURN;
    END IF;
    WITH stored AS (
        INSERT INTO arbiter.events (stream_id, seq, written_at, type, data, offsets)
        SELECT s.id, s.last_seq + coalesce(steps[s.start + n], n), s.time, all_types[s.start + n],
               all_data[s.start + n], all_offsets[s.start + n]::integer[]
        FROM unnest(ids, ends, times, starts, counts) AS s (id, last_seq, time, start, count),
             generate_series(1, s.count) AS n
        WHERE s.id > 0
    )
    UPDATE arbiter.streams s SET
        last_seq = s.last_seq + new.growth,
        updated_at = new.time,
        widest = greatest(s.widest, new.width),
        first_seq = greatest(s.first_seq, s.last_seq + new.growth - s.max_events + 1),
        needs_purge = s.needs_purge
            OR coalesce(s.last_seq + new.growth - s.max_events + 1 > s.first_seq, false)
    FROM unnest(rows, times, growths, widths) AS new (row, time, growth, width)
    WHERE s.ctid = new.row;
END $$
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(APPEND)
