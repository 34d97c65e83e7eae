"""`arbiter.publish`: publishing to a named stream from SQL, in the caller's transaction.

A call checks its event and saves it as a *note*. At the commit, a deferred trigger appends all of
the transaction's notes. `arbiter.live.sql_hints` then tells the readers.
"""

from alembic import op

revision = "0009"
down_revision = "0008"

# Neither table holds anything that a crash may not lose: a note never outlives its transaction.
# Truncating a table would lock its writers out.
TABLES = """
CREATE UNLOGGED TABLE arbiter.sql_notes (
    transaction_id bigint,
    position bigint GENERATED ALWAYS AS IDENTITY,
    is_first boolean NOT NULL,
    tenant text COLLATE "C",
    name text COLLATE "C",
    type text NOT NULL,
    data text NOT NULL,
    PRIMARY KEY (transaction_id, tenant, name, position)
) WITH (vacuum_truncate = false);

CREATE UNLOGGED TABLE arbiter.sql_hints (
    key text COLLATE "C" PRIMARY KEY,
    last_seq bigint NOT NULL,
    appended bigint NOT NULL
) WITH (vacuum_truncate = false);

CREATE TYPE arbiter.sql_stream AS (
    key text COLLATE "C", tenant text COLLATE "C", kind text, name text COLLATE "C",
    has_notes boolean
);
"""

# RFC 7693, with no key. A bigint's sum may not overflow, so words are added in halves.
BLAKE2B = """
CREATE FUNCTION arbiter.blake2b_128(message bytea) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    iv constant bigint[] := ARRAY[
        x'6a09e667f3bcc908', x'bb67ae8584caa73b', x'3c6ef372fe94f82b', x'a54ff53a5f1d36f1',
        x'510e527fade682d1', x'9b05688c2b3e6c1f', x'1f83d9abfb41bd6b', x'5be0cd19137e2179'
    ]::bigint[];
    -- The order in which each of ten rounds takes the message's words, a hex digit for each.
    sigma constant bytea :=
        '0123456789abcdefea489fd61c02b753b8c052fdae3671947931dcbe265a40f8905724afe1bc683d'
        '2c6a0b834d75fe19c51fed4a0763928bdb7ec13950f4862a6fe9b308c2d714a5a2847615fb9e3cd0';
    low constant bigint := 4294967295;
    size constant integer := length(message);
    blocks constant integer := greatest(1, (size + 127) / 128);
    padded constant bytea := message || decode(repeat('00', blocks * 128 - size), 'hex');
    h bigint[] := iv;
    v bigint[]; m bigint[]; a bigint; b bigint; c bigint; d bigint; word bigint; carry bigint;
    ia integer; ib integer; ic integer; id integer; digit integer; turn integer;
    digest text := '';
BEGIN
    h[1] := h[1] # x'01010010'::bigint;
    FOR block IN 1..blocks LOOP
        m := array_fill(0::bigint, ARRAY[16]);
        FOR i IN 0..127 LOOP
            m[i / 8 + 1] := m[i / 8 + 1]
                | (get_byte(padded, (block - 1) * 128 + i)::bigint << (i % 8 * 8));
        END LOOP;
        v := h || iv;
        v[13] := v[13] # least(block * 128, size)::bigint;
        IF block = blocks THEN
            v[15] := ~v[15];
        END IF;
        FOR mix IN 0..95 LOOP  -- Twelve rounds, each of four columns and then four diagonals.
            turn := mix / 4 % 2;
            ia := 1 + mix % 4;              ib := 5 + (mix + turn) % 4;
            ic := 9 + (mix + 2 * turn) % 4; id := 13 + (mix + 3 * turn) % 4;
            a := v[ia]; b := v[ib]; c := v[ic]; d := v[id];
            FOR half IN 0..1 LOOP
                digit := get_byte(sigma, (2 * mix + half) % 160);
                word := m[digit - CASE WHEN digit > 57 THEN 86 ELSE 47 END];
                carry := (a & low) + (b & low) + (word & low);
                a := (((a >> 32) + (b >> 32) + (word >> 32) + (carry >> 32)) << 32) | (carry & low);
                turn := 32 - 16 * half;
                d := ((d # a) << (64 - turn)) | (((d # a) >> turn) & ~(-1::bigint << (64 - turn)));
                carry := (c & low) + (d & low);
                c := (((c >> 32) + (d >> 32) + (carry >> 32)) << 32) | (carry & low);
                turn := 24 + 39 * half;
                b := ((b # c) << (64 - turn)) | (((b # c) >> turn) & ~(-1::bigint << (64 - turn)));
            END LOOP;
            v[ia] := a; v[ib] := b; v[ic] := c; v[id] := d;
        END LOOP;
        FOR i IN 1..8 LOOP
            h[i] := h[i] # v[i] # v[i + 8];
        END LOOP;
    END LOOP;
    FOR i IN 0..15 LOOP
        digest := digest || lpad(to_hex((h[i / 8 + 1] >> (i % 8 * 8)) & 255), 2, '0');
    END LOOP;
    RETURN digest;
END $$
"""

# What `arbiter.formats.checks.payload` does. Numbers and escapes keep their spelling.
PAYLOAD = r"""
CREATE FUNCTION arbiter.payload(line text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    string constant text := $re$"(?:[^"\\]|\\.)*"$re$;
    brackets text;
BEGIN
    PERFORM line::json;
    IF line ~ E'[ \t\r\n]' THEN
        line := regexp_replace(line, '(' || string || E')|[ \t\r\n]+', E'\\1', 'g');
    END IF;
    line := replace(line, E'\xc2\x85', E'\\u0085');
    line := replace(replace(line, E'\xe2\x80\xa8', E'\\u2028'), E'\xe2\x80\xa9', E'\\u2029');
    -- In a SQL_ASCII database, the conversion also refuses what is not UTF-8.
    IF length(convert_to(line, 'UTF8')) > 4 * 1024 * 1024 THEN
        RAISE program_limit_exceeded
        USING MESSAGE = 'arbiter.publish: data is larger than the 4 MiB that an event may be';
    END IF;
    IF octet_length(line) - octet_length(replace(replace(line, '[', ''), '{', '')) > 100 THEN
        brackets := translate(regexp_replace(line, string || '|[^][{}"]+', '', 'g'), '{}', '[]');
        FOR level IN 1..100 LOOP
            brackets := replace(brackets, '[]', '');
        END LOOP;
        IF brackets <> '' THEN
            RAISE invalid_parameter_value
            USING MESSAGE = 'arbiter.publish: data is nested more than 100 levels deep';
        END IF;
    END IF;
    RETURN line;
END $$
"""

# The settings of each way in. The functions that these call inherit them.
_SETTINGS = """
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off
"""
# A range, read backwards, starts at a row's newest version: see `arbiter.store.streams.row_where`.
_BY_NAME = """FROM arbiter.streams s
    WHERE s.kind = 'stream' AND s.tenant = {0}.tenant COLLATE "default"
    AND s.name COLLATE "C" BETWEEN {0}.name AND {0}.name
    ORDER BY s.name COLLATE "C" DESC LIMIT 1"""
_BY_KEY = "FROM arbiter.streams s WHERE s.key BETWEEN {0} AND {0} ORDER BY s.key DESC LIMIT 1"
_CLOSED = """RAISE object_not_in_prerequisite_state
    USING MESSAGE = format('arbiter.publish: the stream %L is closed', {})"""

# One function takes json, jsonb and text, so one GRANT covers it. `anycompatible` reads a quoted
# literal or an untyped parameter as text. The setting `arbiter.noted` says that the transaction has
# notes, and a rollback to a savepoint undoes it along with them.
PUBLISH = f"""
CREATE FUNCTION arbiter.publish(
    name text, data anycompatible, type text DEFAULT 'message', tenant text DEFAULT 'default'
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER {_SETTINGS} AS $$
DECLARE
    own constant bigint := txid_current();
    is_first constant boolean := current_setting('arbiter.noted', true) IS DISTINCT FROM own::text;
    problem constant text := CASE
        WHEN (name COLLATE "C" ~ '^[A-Za-z0-9][A-Za-z0-9._:@+=~''-]*$' AND length(name) <= 200)
            IS NOT TRUE THEN 'name must be 1 to 200 ASCII letters, digits or . _ : @ + = ~ '' -, '
                             'and begin with a letter or digit'
        WHEN (type COLLATE "C" ~ '^[A-Za-z0-9_.:-]+$' AND length(type) <= 100) IS NOT TRUE
            THEN 'type must be 1 to 100 letters, digits or _ . : -'
        WHEN starts_with(type COLLATE "C", 'stream.')
            THEN 'type may not begin with ''stream.'': those types are the server''s'
        WHEN (tenant COLLATE "C" ~ '^[A-Za-z0-9][A-Za-z0-9._:@-]*$' AND length(tenant) <= 100)
            IS NOT TRUE THEN 'tenant must be 1 to 100 letters, digits or . _ : @ -'
        -- No other type may be converted here: its cast could be the caller's own code.
        WHEN pg_typeof(data) <> ALL ('{{json,jsonb,text,varchar}}'::regtype[])
            THEN 'data must be json, jsonb or JSON text; convert it with to_json()'
        WHEN data IS NULL THEN 'data is NULL; for a JSON null, pass ''null'''
    END;
BEGIN
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'arbiter.publish: ' || problem;
    END IF;
    IF (SELECT s.present AND s.closed_at IS NOT NULL {_BY_NAME.format("publish")}) THEN
        {_CLOSED.format("name")};
    END IF;
    IF is_first THEN
        SET CONSTRAINTS arbiter.append_at_commit DEFERRED;  -- Even after ALL IMMEDIATE.
        PERFORM set_config('arbiter.noted', own::text, true);
    END IF;
    INSERT INTO arbiter.sql_notes
    VALUES (own, DEFAULT, is_first, tenant, name, type, arbiter.payload(data::text COLLATE "C"));
END $$
"""

# It takes its locks as `arbiter.store.append.lock_streams` does. `others` are more streams to lock
# among its own: an array of objects, each with a key, and with an address if it is to be created.
APPEND_NOTES = f"""
CREATE FUNCTION arbiter.append_notes(others json) RETURNS void LANGUAGE plpgsql {_SETTINGS} AS $$
DECLARE
    own constant bigint := txid_current();
    wanted arbiter.sql_stream[];
    asked arbiter.sql_stream;
    any_missing boolean := false;
    stream record;
    clock bigint; added bigint; width integer; oldest bigint; kept bigint;
BEGIN
    PERFORM set_config('arbiter.noted', '', true);
    FOR asked IN
        SELECT (SELECT s.key {_BY_NAME.format("n")}),
               n.tenant, 'stream', n.name, true
        FROM (SELECT DISTINCT tenant, name FROM arbiter.sql_notes WHERE transaction_id = own) AS n
    LOOP
        IF asked.key IS NULL THEN
            asked.key := arbiter.blake2b_128(
                convert_to(asked.tenant || '/stream/' || asked.name, 'UTF8'));
            any_missing := true;
        END IF;
        wanted := array_append(wanted, asked);
    END LOOP;
    IF wanted IS NULL THEN
        RETURN;
    END IF;
    -- One stream that exists, which is the commonest case, has no order to keep.
    IF any_missing OR cardinality(wanted) > 1 OR others IS NOT NULL THEN
        wanted := ARRAY(SELECT w FROM unnest(
            wanted || ARRAY(SELECT json_populate_recordset(NULL::arbiter.sql_stream, others))
        ) AS w ORDER BY w.key);
        FOREACH asked IN ARRAY wanted LOOP
            IF asked.name IS NOT NULL AND (SELECT true {_BY_KEY.format("asked.key")}) IS NULL THEN
                INSERT INTO arbiter.streams (key, tenant, kind, name)
                VALUES (asked.key, asked.tenant, asked.kind, asked.name) ON CONFLICT DO NOTHING;
            END IF;
        END LOOP;
        FOREACH asked IN ARRAY wanted LOOP
            PERFORM {_BY_KEY.format("asked.key")} FOR NO KEY UPDATE;
        END LOOP;
    END IF;

    -- This lock says that a writer is in flight. It must come before the look for a poller.
    PERFORM pg_advisory_xact_lock_shared(hashtext('arbiter.sql_writers'));
    FOREACH asked IN ARRAY wanted LOOP
        CONTINUE WHEN asked.has_notes IS NULL;
        SELECT s.ctid AS place, s.* INTO STRICT stream {_BY_KEY.format("asked.key")}
        FOR NO KEY UPDATE;
        IF stream.present AND stream.closed_at IS NOT NULL THEN
            {_CLOSED.format("asked.name")};
        END IF;
        clock := greatest(arbiter.now_ms(), stream.updated_at);
        WITH taken AS (
            DELETE FROM arbiter.sql_notes
            WHERE transaction_id = own AND tenant = asked.tenant AND name = asked.name
            RETURNING position, type, data
        ), stored AS (
            INSERT INTO arbiter.events (stream_id, seq, written_at, type, data)
            SELECT stream.id, stream.last_seq + row_number() OVER (ORDER BY position), clock,
                   type, data
            FROM taken
        )
        SELECT count(*), max(octet_length(data)) INTO added, width FROM taken;
        -- A stream that is new or deleted becomes present, and its seq goes on from where it was.
        oldest := CASE WHEN stream.present THEN stream.first_seq ELSE stream.last_seq + 1 END;
        kept := greatest(oldest, stream.last_seq + added - stream.max_events + 1);
        UPDATE arbiter.streams s SET
            present = true,
            created_at = CASE WHEN s.present THEN s.created_at ELSE clock END,
            closed_at = NULL,
            first_seq = kept,
            last_seq = s.last_seq + added,
            updated_at = clock,
            widest = greatest(s.widest, width),
            needs_purge = kept > oldest
                OR CASE WHEN s.present THEN s.needs_purge ELSE s.last_seq > 0 END
        WHERE s.ctid = stream.place;
        INSERT INTO arbiter.sql_hints AS known VALUES (asked.key, stream.last_seq + added, added)
        ON CONFLICT (key) DO UPDATE
        SET last_seq = excluded.last_seq, appended = known.appended + excluded.appended;
    END LOOP;

    -- Commits with a NOTIFY queue on one lock. So none is sent while a worker polls, and otherwise
    -- one writer sends it for all who commit beside it. The lock for that changes every 50 ms, in
    -- case its holder is slow to commit.
    IF (CASE WHEN pg_try_advisory_lock_shared(hashtext('arbiter.sql_poller'))
             THEN pg_advisory_unlock_shared(hashtext('arbiter.sql_poller')) END) THEN
        IF pg_try_advisory_xact_lock(
            hashtext('arbiter.sql_notifier'), (arbiter.now_ms() / 50 % 1000000000)::integer
        ) THEN
            NOTIFY arbiter, 'sql';
        END IF;
    END IF;
END $$
"""

# The trigger first updates its note, and so fires again after the transaction's other deferred
# triggers, which may publish too or take locks. ALWAYS covers `session_replication_role`.
TRIGGER = f"""
CREATE FUNCTION arbiter.append_at_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER {_SETTINGS} AS $$
BEGIN
    IF TG_OP = 'INSERT' THEN
        UPDATE arbiter.sql_notes SET is_first = true
        WHERE (transaction_id, tenant, name, position)
            = (NEW.transaction_id, NEW.tenant, NEW.name, NEW.position);
    ELSE
        PERFORM arbiter.append_notes(NULL);
    END IF;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER append_at_commit AFTER INSERT OR UPDATE ON arbiter.sql_notes
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.is_first)
EXECUTE FUNCTION arbiter.append_at_commit();
ALTER TABLE arbiter.sql_notes ENABLE ALWAYS TRIGGER append_at_commit;
"""

# Python's commit hook calls this, whichever role the host has. It runs with the caller's rights.
BEFORE_HOST_APPEND = """
CREATE FUNCTION arbiter.before_host_append(streams text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('arbiter.noted', true) <> '' THEN
        PERFORM arbiter.append_notes(streams::json);
    END IF;
END $$
"""

# USAGE on the schema lets a role name what is in it, and no more: tables need rights of their own,
# and the functions that anyone may call run with the caller's. But where a role without USAGE has
# rights on a table, as from ALTER DEFAULT PRIVILEGES, it would open that table, so it is not given.
RIGHTS = """
REVOKE ALL ON FUNCTION arbiter.publish, arbiter.payload, arbiter.blake2b_128, arbiter.append_notes,
    arbiter.append_at_commit FROM PUBLIC;
GRANT EXECUTE ON FUNCTION arbiter.before_host_append TO PUBLIC;

DO $$ BEGIN
    IF NOT EXISTS (
        SELECT FROM (
            SELECT relacl FROM pg_class WHERE relnamespace = 'arbiter'::regnamespace
            UNION ALL SELECT proacl FROM pg_proc WHERE oid = 'arbiter.publish'::regproc
        ) AS objects (acl), aclexplode(acl)
        WHERE grantee = 0 OR NOT has_schema_privilege(grantee, 'arbiter', 'USAGE')
    ) THEN
        GRANT USAGE ON SCHEMA arbiter TO PUBLIC;
    END IF;
END $$
"""


def upgrade() -> None:
    functions = (BLAKE2B, PAYLOAD, PUBLISH, APPEND_NOTES, TRIGGER, BEFORE_HOST_APPEND)
    for part in (TABLES, *functions, RIGHTS):
        op.get_bind().exec_driver_sql(part, execution_options={"no_parameters": True})
