CREATE SCHEMA arbiter;
CREATE FUNCTION arbiter.append(keys text[], afters bigint[], fences text[], starts integer[], counts integer[], widths integer[], type_lines text, data_lines text, all_or_none boolean, OUT ids bigint[], OUT ends bigint[], OUT times bigint[]) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    clock bigint := arbiter.now_ms();
    all_types text[] := string_to_array(type_lines, E'\n');
    all_data text[] := string_to_array(data_lines, E'\n');
    rows tid[];
BEGIN
    IF NOT all_or_none THEN
        
SELECT array_agg(s.ctid), array_agg(coalesce(s.id, 0)), array_agg(s.last_seq),
       array_agg(greatest(s.updated_at, clock))
INTO rows, ids, ends, times
FROM unnest(keys, afters, fences) AS asked (key, after, fence) LEFT JOIN LATERAL (
    SELECT ctid, * FROM arbiter.streams WHERE key BETWEEN asked.key AND asked.key
    ORDER BY key DESC LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED
) AS s ON s.present AND s.closed_at IS NULL
      AND s.last_seq = coalesce(asked.after, s.last_seq)
      AND s.attributes = coalesce(asked.fence, s.attributes)
;
    -- Whoever must create a stream does so before taking any lock, or two could deadlock.
    ELSIF cardinality(keys) = 1 OR NOT EXISTS (
        SELECT FROM unnest(keys) AS asked (key) WHERE (
            SELECT true FROM arbiter.streams WHERE key BETWEEN asked.key AND asked.key
            ORDER BY key DESC LIMIT 1) IS NULL
    ) THEN
        
SELECT array_agg(s.ctid), array_agg(coalesce(s.id, 0)), array_agg(s.last_seq),
       array_agg(greatest(s.updated_at, clock))
INTO rows, ids, ends, times
FROM unnest(keys, afters, fences) AS asked (key, after, fence) LEFT JOIN LATERAL (
    SELECT ctid, * FROM arbiter.streams WHERE key BETWEEN asked.key AND asked.key
    ORDER BY key DESC LIMIT 1 FOR NO KEY UPDATE 
) AS s ON s.present AND s.closed_at IS NULL
      AND s.last_seq = coalesce(asked.after, s.last_seq)
      AND s.attributes = coalesce(asked.fence, s.attributes)
;
    END IF;
    IF ids IS NULL OR all_or_none AND 0 = ANY(ids) THEN
        ids := NULL;
        RETURN;
    END IF;
    WITH stored AS (
        INSERT INTO arbiter.events (stream_id, seq, written_at, type, data)
        SELECT s.id, s.last_seq + n, s.time, all_types[s.start + n], all_data[s.start + n]
        FROM unnest(ids, ends, times, starts, counts) AS s (id, last_seq, time, start, count),
             generate_series(1, s.count) AS n
        WHERE s.id > 0
    )
    UPDATE arbiter.streams s SET
        last_seq = s.last_seq + new.count,
        updated_at = new.time,
        widest = greatest(s.widest, new.width),
        first_seq = greatest(s.first_seq, s.last_seq + new.count - s.max_events + 1),
        needs_purge = s.needs_purge
            OR coalesce(s.last_seq + new.count - s.max_events + 1 > s.first_seq, false)
    FROM unnest(rows, times, counts, widths) AS new (row, time, count, width)
    WHERE s.ctid = new.row;
END $$;
CREATE FUNCTION arbiter.now_ms() RETURNS bigint
    LANGUAGE sql
    AS $$SELECT (date_part('epoch', clock_timestamp()) * 1000)::bigint$$;
CREATE TABLE arbiter.chat_runs (
    stream_id bigint NOT NULL,
    chat_key text NOT NULL COLLATE pg_catalog."C",
    request_id text NOT NULL
);
CREATE TABLE arbiter.chats (
    key text NOT NULL COLLATE pg_catalog."C",
    owner_key text NOT NULL COLLATE pg_catalog."C",
    user_name text,
    chat_id text NOT NULL,
    title text NOT NULL,
    stream_id bigint NOT NULL,
    request_id text NOT NULL,
    updated_at timestamp with time zone NOT NULL
);
CREATE TABLE arbiter.counters (
    name text NOT NULL,
    value bigint NOT NULL
);
CREATE TABLE arbiter.deliveries (
    id text NOT NULL COLLATE pg_catalog."C",
    subscription_id text NOT NULL COLLATE pg_catalog."C",
    event_id text NOT NULL,
    event_type text NOT NULL,
    attempt integer NOT NULL,
    status text NOT NULL,
    response_status integer,
    error text,
    attempted_at timestamp with time zone NOT NULL
);
CREATE TABLE arbiter.disconnects (
    reader text NOT NULL COLLATE pg_catalog."C",
    at bigint NOT NULL
);
CREATE TABLE arbiter.events (
    stream_id bigint NOT NULL,
    seq bigint NOT NULL,
    written_at bigint NOT NULL,
    type text NOT NULL,
    data text NOT NULL,
    subject text,
    offsets integer[]
);
CREATE TABLE arbiter.idempotency_keys (
    key text NOT NULL COLLATE pg_catalog."C",
    fingerprint text NOT NULL,
    answer text NOT NULL,
    created_at bigint NOT NULL
);
CREATE TABLE arbiter.keys (
    id text NOT NULL,
    token_hash text NOT NULL,
    tenant text NOT NULL,
    scopes text[] NOT NULL,
    max_streams integer NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    revoked_at timestamp with time zone
);
CREATE TABLE arbiter.pulse (
    only_row boolean NOT NULL,
    seen_at bigint NOT NULL,
    unbroken_since bigint NOT NULL,
    CONSTRAINT pulse_only_row_check CHECK (only_row)
);
CREATE TABLE arbiter.run_inputs (
    stream_id bigint NOT NULL,
    input text NOT NULL
);
CREATE TABLE arbiter.scheduled_runs (
    id bigint NOT NULL,
    tenant text NOT NULL,
    task_id bigint NOT NULL,
    agent_id text NOT NULL,
    request_id text NOT NULL,
    status text NOT NULL,
    started_at timestamp with time zone NOT NULL,
    completed_at timestamp with time zone,
    result_summary text NOT NULL,
    error_message text NOT NULL
);
ALTER TABLE arbiter.scheduled_runs ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME arbiter.scheduled_runs_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE arbiter.scheduled_tasks (
    id bigint NOT NULL,
    tenant text NOT NULL,
    agent_id text NOT NULL,
    message text NOT NULL,
    phrase text NOT NULL,
    timezone text NOT NULL,
    interval_seconds bigint,
    cron text,
    status text NOT NULL,
    next_fire_at timestamp with time zone,
    running boolean NOT NULL,
    run_count bigint NOT NULL,
    last_run_at timestamp with time zone,
    last_run_id bigint
);
ALTER TABLE arbiter.scheduled_tasks ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME arbiter.scheduled_tasks_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE arbiter.schema_additions (
    version_num character varying(32) NOT NULL
);
CREATE TABLE arbiter.schema_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE arbiter.secrets (
    name text NOT NULL,
    value text NOT NULL
);
CREATE TABLE arbiter.stream_slots (
    key_id text NOT NULL,
    worker_id text NOT NULL,
    held integer NOT NULL
);
CREATE TABLE arbiter.streams (
    id bigint NOT NULL,
    key text NOT NULL COLLATE pg_catalog."C",
    tenant text NOT NULL,
    kind text NOT NULL,
    name text NOT NULL,
    created_at bigint DEFAULT arbiter.now_ms() NOT NULL,
    present boolean DEFAULT false NOT NULL,
    first_seq bigint DEFAULT 1 NOT NULL,
    last_seq bigint DEFAULT 0 NOT NULL,
    updated_at bigint DEFAULT 0 NOT NULL,
    closed_at bigint,
    attributes text DEFAULT '{}'::text NOT NULL,
    folder text DEFAULT ''::text NOT NULL,
    max_events bigint,
    max_age_seconds bigint,
    worker_id text,
    lease_seconds double precision,
    widest integer DEFAULT 0 NOT NULL,
    needs_purge boolean DEFAULT false NOT NULL,
    compact_after bigint
)
WITH (fillfactor='70');
ALTER TABLE arbiter.streams ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME arbiter.streams_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE arbiter.subscriptions (
    id text NOT NULL COLLATE pg_catalog."C",
    tenant text NOT NULL,
    outbox_key text NOT NULL COLLATE pg_catalog."C",
    url text NOT NULL,
    secret text NOT NULL,
    description text,
    event_types text[] NOT NULL,
    task_ids text[],
    created_at timestamp with time zone NOT NULL,
    disabled_reason text,
    cursor bigint NOT NULL,
    attempts integer NOT NULL,
    due_at timestamp with time zone NOT NULL,
    worker_id text
);
CREATE TABLE arbiter.task_versions (
    stream_id bigint NOT NULL,
    task_id text NOT NULL,
    version bigint NOT NULL
);
CREATE TABLE arbiter.workers (
    id text NOT NULL,
    host text,
    pid integer NOT NULL,
    lease_ms bigint NOT NULL,
    renewed_at bigint NOT NULL,
    gauges jsonb NOT NULL
);
INSERT INTO arbiter.chat_runs VALUES (1, '7aa11ec602fe668fc078211e7761293bec0b7441f2e3bf7486850c5489e5b37f', '033c78b15bf5a6e3');
INSERT INTO arbiter.chat_runs VALUES (2, '7aa11ec602fe668fc078211e7761293bec0b7441f2e3bf7486850c5489e5b37f', '08f173efaecdba01');
INSERT INTO arbiter.chat_runs VALUES (3, '7aa11ec602fe668fc078211e7761293bec0b7441f2e3bf7486850c5489e5b37f', '4105f5fea7bd92f4');
INSERT INTO arbiter.chat_runs VALUES (4, 'addea4773cfcb29f088e3e65e2a4ef8d20a10566f821c2b9c8d2606988bc1835', '9b4525c741c90b83');
INSERT INTO arbiter.chat_runs VALUES (5, '2ae29f5bf0bb6786e7e64ef7c2bf1005cd0cb9ec2f3a9e1eeeeac8a0868d13ba', '5612588c17b6a8cf');
INSERT INTO arbiter.chats VALUES ('7aa11ec602fe668fc078211e7761293bec0b7441f2e3bf7486850c5489e5b37f', 'e28603aedb6846d213b926fe150bc6bc03b9b924121eb59e82c8ddc0f3f5b540', '"ann"', '"c"', '"Hi"', 3, '4105f5fea7bd92f4', '2026-12-24 21:30:00.943761+00');
INSERT INTO arbiter.chats VALUES ('addea4773cfcb29f088e3e65e2a4ef8d20a10566f821c2b9c8d2606988bc1835', 'e28603aedb6846d213b926fe150bc6bc03b9b924121eb59e82c8ddc0f3f5b540', '"ann"', '"failed"', '"Hi"', 4, '9b4525c741c90b83', '2026-12-24 21:30:01.005553+00');
INSERT INTO arbiter.chats VALUES ('2ae29f5bf0bb6786e7e64ef7c2bf1005cd0cb9ec2f3a9e1eeeeac8a0868d13ba', '8135daa06b263e09e36ce34663b356703ae54868cbd71a38c279e6636699adca', '"bo"', '"c"', '"Hi"', 5, '5612588c17b6a8cf', '2026-12-24 21:30:01.068265+00');
INSERT INTO arbiter.counters VALUES ('delivery_lag_seconds:2', 2);
INSERT INTO arbiter.counters VALUES ('delivery_lag_seconds:3', 1);
INSERT INTO arbiter.counters VALUES ('delivery_lag_microseconds', 46557);
INSERT INTO arbiter.counters VALUES ('delivery_lag_seconds:1', 3);
INSERT INTO arbiter.counters VALUES ('webhook_attempts_total:delivered', 2);
INSERT INTO arbiter.counters VALUES ('runs_total:completed', 2);
INSERT INTO arbiter.counters VALUES ('appended_events_total', 46);
INSERT INTO arbiter.counters VALUES ('runs_total:failed', 1);
INSERT INTO arbiter.deliveries VALUES ('dlv_01MAMZC6RMPMQAMHKPJSYXVEY1', 'whs_01MAMZC6CRBZD6PKZD06VRNX53', 'evt_01MAMZC6DB00000000074NERSD', 'task.updated', 1, 'delivered', 200, NULL, '2026-12-24 21:30:08.044923+00');
INSERT INTO arbiter.deliveries VALUES ('dlv_01MAMZC6SV82G70TSG2JV0MDG1', 'whs_01MAMZC6CRBZD6PKZD06VRNX53', 'evt_01MAMZC6DB0000000009DS1K72', 'task.updated', 1, 'delivered', 200, NULL, '2026-12-24 21:30:08.070459+00');
INSERT INTO arbiter.disconnects VALUES ('5a0f2b058ec1cd5a0d0e7a730414b668', 1798147809608);
INSERT INTO arbiter.events VALUES (1, 1, 1798147800702, 'request_received', '{"request_id":"033c78b15bf5a6e3","agent":"scripted"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (1, 2, 1798147800702, 'stream_start', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (1, 3, 1798147800764, 'text', '{"agent":"scripted","stream_id":1,"delta":"Hello"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (1, 4, 1798147800783, 'stream_end', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (1, 5, 1798147800783, 'done', '{"ok":true,"content":"Hello","duration_ms":82,"request_id":"033c78b15bf5a6e3"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (2, 1, 1798147800855, 'request_received', '{"request_id":"08f173efaecdba01","agent":"scripted"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (2, 2, 1798147800855, 'stream_start', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (2, 3, 1798147800870, 'tool_call', '{"id":"c1","kind":"look_up","arguments":"{\"order\": 7}"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (2, 4, 1798147800870, 'tool_result', '{"id":"c1","output":{"total":12.5}}', NULL, NULL);
INSERT INTO arbiter.events VALUES (2, 5, 1798147800870, 'text', '{"agent":"scripted","stream_id":1,"delta":"12.50"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (2, 6, 1798147800884, 'stream_end', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (2, 7, 1798147800884, 'done', '{"ok":true,"content":"12.50","duration_ms":29,"request_id":"08f173efaecdba01"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (3, 1, 1798147800939, 'request_received', '{"request_id":"4105f5fea7bd92f4","agent":"scripted"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (3, 2, 1798147800939, 'stream_start', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (3, 3, 1798147800962, 'reasoning', '{"delta":"Hm"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (3, 4, 1798147800962, 'text', '{"agent":"scripted","stream_id":1,"delta":"A cat"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (3, 5, 1798147800966, 'stream_end', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (3, 6, 1798147800966, 'done', '{"ok":true,"content":"A cat","duration_ms":27,"request_id":"4105f5fea7bd92f4"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (4, 1, 1798147801003, 'request_received', '{"request_id":"9b4525c741c90b83","agent":"scripted"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (4, 2, 1798147801003, 'stream_start', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (4, 3, 1798147801022, 'text', '{"agent":"scripted","stream_id":1,"delta":"So far"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (4, 4, 1798147801031, 'stream_end', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (4, 5, 1798147801031, 'done', '{"ok":false,"content":"So far","duration_ms":28,"request_id":"9b4525c741c90b83","error":"the model said no"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (5, 1, 1798147801067, 'request_received', '{"request_id":"5612588c17b6a8cf","agent":"scripted"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (5, 2, 1798147801067, 'stream_start', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (5, 3, 1798147801082, 'text', '{"agent":"scripted","stream_id":1,"delta":"Another user''s"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (5, 4, 1798147801092, 'stream_end', '{"agent":"scripted","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (5, 5, 1798147801092, 'done', '{"ok":true,"content":"Another user''s","duration_ms":25,"request_id":"5612588c17b6a8cf"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (6, 1, 1798147803653, 'note', '{"text":"a"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (6, 2, 1798147803653, 'note', '{"text":"b"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (6, 3, 1798147803653, 'note', '{"text":"c"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (7, 2, 1798147803678, 'note', '{"text":"b"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (7, 3, 1798147803678, 'note', '{"text":"c"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (8, 1, 1798147803704, 'note', '{"text":"a"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (8, 2, 1798147803704, 'note', '{"text":"b"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (8, 3, 1798147803704, 'note', '{"text":"c"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (6, 4, 1798147803740, 'odd', '{"z":1.10,"a":[1e400,-0],"text":"\u0000 \ud800 é"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (8, 4, 1798147803776, 'stream.end', '{"reason":"closed"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (9, 4, 1798147803785, 'stream.end', '{"reason":"deleted"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (10, 1, 1798147803838, 'request_received', '{"request_id":"af508fd48a42d7d5","agent":"index"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (10, 2, 1798147803838, 'stream_start', '{"agent":"index","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (10, 7, 1798147803930, 'stream_end', '{"agent":"index","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (10, 8, 1798147803930, 'done', '{"ok":true,"content":"one two three four","duration_ms":93,"request_id":"af508fd48a42d7d5"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (10, 6, 1798147803925, 'text', '{"agent":"index","stream_id":1,"delta":"one two three four"}', NULL, '{0,4,8,14}');
INSERT INTO arbiter.events VALUES (11, 1, 1798147807526, 'request_received', '{"request_id":"d353d77961f1c41d","agent":"index"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (11, 2, 1798147807549, 'text', '{"delta":"so "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (11, 3, 1798147807549, 'text', '{"delta":"far"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (12, 2, 1798147807605, 'line', '{"n":1,"ts":1798147807605,"stream":"stdout","text":"b"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (12, 3, 1798147807605, 'line', '{"n":2,"ts":1798147807605,"stream":"stdout","text":"c"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (13, 1, 1798147807613, 'line', '{"n":0,"ts":1798147807613,"stream":"stdout","text":"a"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (13, 2, 1798147807613, 'line', '{"n":1,"ts":1798147807613,"stream":"stdout","text":"b"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (13, 3, 1798147807613, 'line', '{"n":2,"ts":1798147807613,"stream":"stdout","text":"c"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (12, 4, 1798147807622, 'done', '{"final_line":2,"status":"ended"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (14, 1, 1798147807627, 'input.message', '{"id":"event_af0e3647170e32510000000000000001","type":"input.message","ts":"2026-12-24T21:30:07.627Z","session_id":"sess_0b22e8220146a412cd78437440afd679","sequence":1,"context":{},"data":{"text":"a"}}', NULL, NULL);
INSERT INTO arbiter.events VALUES (14, 2, 1798147807627, 'input.message', '{"id":"event_af0e3647170e32510000000000000002","type":"input.message","ts":"2026-12-24T21:30:07.627Z","session_id":"sess_0b22e8220146a412cd78437440afd679","sequence":2,"context":{},"data":{"text":"b"}}', NULL, NULL);
INSERT INTO arbiter.events VALUES (15, 1, 1798147807659, 'task.updated', '{"id":"evt_01MAMZC6DB00000000074NERSD","type":"task.updated","occurredAt":"2026-12-24T21:30:07.659Z","sequence":1,"taskVersion":1,"traceId":null,"data":{"taskId":"tsk_1","taskIdentifier":"T-1","status":"in_review","summary":"a","availableActions":[],"links":{"task":"/tasks/tsk_1"},"previousStatus":"todo","changedFields":["status"],"actor":{"id":"agt_1","role":"engineer"}}}', 'tsk_1', NULL);
INSERT INTO arbiter.events VALUES (15, 2, 1798147807659, 'task.updated', '{"id":"evt_01MAMZC6DB0000000009DS1K72","type":"task.updated","occurredAt":"2026-12-24T21:30:07.659Z","sequence":2,"taskVersion":2,"traceId":null,"data":{"taskId":"tsk_1","taskIdentifier":"T-1","status":"in_review","summary":"b","availableActions":[],"links":{"task":"/tasks/tsk_1"},"previousStatus":"todo","changedFields":["status"],"actor":{"id":"agt_1","role":"engineer"}}}', 'tsk_1', NULL);
INSERT INTO arbiter.events VALUES (16, 1, 1798147809261, 'request_received', '{"request_id":"88519b5464ca360b","agent":"index"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (16, 2, 1798147809261, 'stream_start', '{"agent":"index","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (17, 1, 1798147809284, 'notification', '{"kind":"run.started","task_id":4,"run_id":1,"agent_id":"index","status":"running","started_at":1798147809,"completed_at":0}', NULL, NULL);
INSERT INTO arbiter.events VALUES (16, 3, 1798147809301, 'text', '{"agent":"index","stream_id":1,"delta":"hi"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (17, 2, 1798147809332, 'notification', '{"kind":"run.completed","task_id":4,"run_id":1,"agent_id":"index","status":"succeeded","started_at":1798147809,"completed_at":1798147809,"result_summary":"hi"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (18, 3, 1798147809631, 'text', '{"agent":"waiter","stream_id":1,"delta":"27266"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (16, 4, 1798147809306, 'stream_end', '{"agent":"index","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (16, 5, 1798147809306, 'done', '{"ok":true,"content":"hi","duration_ms":46,"request_id":"88519b5464ca360b"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (18, 1, 1798147809614, 'request_received', '{"request_id":"9335fd57ca0db4f6","agent":"waiter"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (18, 2, 1798147809614, 'stream_start', '{"agent":"waiter","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (18, 4, 1798147812864, 'stream_end', '{"agent":"waiter","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (18, 5, 1798147812864, 'done', '{"ok":false,"content":"27266","duration_ms":3250,"request_id":"9335fd57ca0db4f6","error":"request was interrupted by a server restart; reconnect to retry"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 1, 1798147814128, 'request_received', '{"request_id":"3803b2008ccdccfd","agent":"talker"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 2, 1798147814128, 'stream_start', '{"agent":"talker","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (20, 1, 1798147814162, 'request_received', '{"request_id":"bb479a346986be2d","agent":"resumable"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (20, 2, 1798147814162, 'stream_start', '{"agent":"resumable","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 3, 1798147814170, 'called', '{"attempt":1,"pid":27673,"events":[],"message":"","data":null,"text":""}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 4, 1798147814170, 'text', '{"agent":"talker","stream_id":1,"delta":"0 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 5, 1798147814186, 'text', '{"agent":"talker","stream_id":1,"delta":"1 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (20, 3, 1798147814186, 'called', '{"attempt":1,"pid":27673,"events":[],"message":"","data":{"user":7},"text":""}', NULL, NULL);
INSERT INTO arbiter.events VALUES (20, 4, 1798147814186, 'text', '{"agent":"resumable","stream_id":1,"delta":"0 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 6, 1798147814193, 'text', '{"agent":"talker","stream_id":1,"delta":"2 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (20, 5, 1798147814201, 'text', '{"agent":"resumable","stream_id":1,"delta":"1 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 7, 1798147814209, 'text', '{"agent":"talker","stream_id":1,"delta":"3 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (20, 6, 1798147814224, 'text', '{"agent":"resumable","stream_id":1,"delta":"2 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (19, 8, 1798147814233, 'text', '{"agent":"talker","stream_id":1,"delta":"4 "}', NULL, NULL);
INSERT INTO arbiter.events VALUES (21, 1, 1798147814297, 'request_received', '{"request_id":"e01450c20f6196e2","agent":"talker"}', NULL, NULL);
INSERT INTO arbiter.events VALUES (21, 2, 1798147814297, 'stream_start', '{"agent":"talker","stream_id":1}', NULL, NULL);
INSERT INTO arbiter.idempotency_keys VALUES ('ab4d9de2761541e63388cb4ed15c177c', 'bb45ef01fa4cb3cf12b7caa18d1b6dd2', '{"first_seq":4,"last_seq":4}', 1798147803746);
INSERT INTO arbiter.keys VALUES ('key_a036748b62ce', 'cfb5df4781d90020fc762d83d47a8fed0293c348f5301c28a91405f5f5b071e9', 'default', '{agents:run,events:read,events:write,metrics:read,webhooks:write}', 1000, '2026-12-24 21:29:52.313388+00', '2026-12-24 21:29:54.958763+00');
INSERT INTO arbiter.keys VALUES ('key_fe9b9ba6cd49', '65654ca794e8cd06aa4b0e1f7c3ead269792f5f0924ad364e90d6d944b8d89bf', 'other', '{events:read}', 3, '2026-12-24 21:29:55.945431+00', NULL);
INSERT INTO arbiter.keys VALUES ('key_a2429084b936', '39819a80bc4dbb3a3943cf2b48b7cbbfa66c112ef40c13539021779a0c345b81', 'default', '{agents:run,events:read,events:write,metrics:read,webhooks:write}', 1000, '2026-12-24 21:29:57.170996+00', NULL);
INSERT INTO arbiter.pulse VALUES (true, 1798147814150, 1798147812840);
INSERT INTO arbiter.run_inputs VALUES (3, '{"messages":[{"role":"user","content":"Hi"},{"role":"assistant","content":"Hello"},{"role":"user","content":"Order 7?"},{"role":"assistant","content":"12.50"},{"role":"user","content":"And this? \u0000 \ud83d"}],"data":{"user":"ann","chat_id":"c","body":{"trigger":"submit-message","script":[{"type":"reasoning","data":{"delta":"Hm"}},"A cat"]},"ui_messages":[{"id":"569464c3","role":"user","parts":[{"type":"text","text":"Hi"}]},{"id":"033c78b15bf5a6e3","role":"assistant","parts":[{"type":"text","text":"Hello","state":"done"}]},{"id":"00f29a53","role":"user","parts":[{"type":"text","text":"Order 7?"}]},{"id":"08f173efaecdba01","role":"assistant","parts":[{"toolCallId":"c1","state":"output-available","type":"dynamic-tool","toolName":"look_up","input":{"order":7},"output":{"total":12.5}},{"type":"text","text":"12.50","state":"done"}]},{"id":"ba746595","role":"user","parts":[{"type":"text","text":"And this? \u0000 \ud83d"},{"type":"file","mediaType":"image/png","url":"data:image/png;base64,iVBORw0KGgo="}]}]}}');
INSERT INTO arbiter.run_inputs VALUES (4, '{"messages":[{"role":"user","content":"Hi"}],"data":{"user":"ann","chat_id":"failed","body":{"trigger":"submit-message","script":["So far",{"fail":"public"}]},"ui_messages":[{"id":"622c3ab4","role":"user","parts":[{"type":"text","text":"Hi"}]}]}}');
INSERT INTO arbiter.run_inputs VALUES (5, '{"messages":[{"role":"user","content":"Hi"}],"data":{"user":"bo","chat_id":"c","body":{"trigger":"submit-message","script":["Another user''s"]},"ui_messages":[{"id":"d6452e8b","role":"user","parts":[{"type":"text","text":"Hi"}]}]}}');
INSERT INTO arbiter.run_inputs VALUES (10, '{"messages":[{"role":"user","content":"one two three four"}],"data":null}');
INSERT INTO arbiter.run_inputs VALUES (16, '{"messages":[{"role":"user","content":"hi"}],"data":null}');
INSERT INTO arbiter.run_inputs VALUES (18, '{"messages":[{"role":"user","content":""}],"data":null}');
INSERT INTO arbiter.run_inputs VALUES (19, '{"messages":[{"role":"user","content":""}],"data":null}');
INSERT INTO arbiter.run_inputs VALUES (20, '{"messages":[{"role":"user","content":""}],"data":{"user":7}}');
INSERT INTO arbiter.run_inputs VALUES (21, '{"messages":[{"role":"user","content":"hi"}],"data":null}');
INSERT INTO arbiter.scheduled_runs VALUES (1, 'default', 4, 'index', '88519b5464ca360b', 'succeeded', '2026-12-24 21:30:09.249427+00', '2026-12-24 21:30:09.322395+00', '"hi"', '""');
INSERT INTO arbiter.scheduled_tasks VALUES (1, 'default', 'index', '"hi"', '"every 3 seconds"', 'Europe/Berlin', 3, NULL, 'paused', '2026-12-24 21:30:11.134156+00', false, 0, NULL, NULL);
INSERT INTO arbiter.scheduled_tasks VALUES (2, 'default', 'index', '"hi"', '"every weekday at 09:00"', 'Europe/Berlin', NULL, '0 9 * * 1-5', 'paused', '2026-12-25 08:00:00+00', false, 0, NULL, NULL);
INSERT INTO arbiter.scheduled_tasks VALUES (3, 'default', 'index', '"hi"', '"on 2099-01-01 at 09:00"', 'Europe/Berlin', NULL, NULL, 'active', '2099-01-01 08:00:00+00', false, 0, NULL, NULL);
INSERT INTO arbiter.scheduled_tasks VALUES (4, 'default', 'index', '"hi"', '"in 1 second"', 'Europe/Berlin', NULL, NULL, 'completed', NULL, false, 1, '2026-12-24 21:30:09.249427+00', 1);
INSERT INTO arbiter.schema_additions VALUES ('0004');
INSERT INTO arbiter.schema_version VALUES ('0001');
INSERT INTO arbiter.secrets VALUES ('tickets', '4c85590f-f1e5-4062-8e50-2a5128d31a7c87f3f424-e398-45ba-bc09-3cd024a73dac');
INSERT INTO arbiter.stream_slots VALUES ('key_a2429084b936', '63c20f525419f5bd', 3);
INSERT INTO arbiter.stream_slots VALUES ('key_a2429084b936', '27b4f07f5709adf7', 1);
INSERT INTO arbiter.streams VALUES (6, 'a4461c2f79f3bf902b65fd77f62c953d', 'default', 'stream', 'open', 1798147803653, true, 1, 4, 1798147803740, NULL, '{}', '', NULL, NULL, NULL, NULL, 200, false, NULL);
INSERT INTO arbiter.streams VALUES (1, '0da59f38bfc77ab56e044568a4c8107a', 'default', 'request', '033c78b15bf5a6e3', 1798147800701, true, 1, 5, 1798147800851, 1798147800783, '{"agent": "scripted", "state": "completed", "owner": "7ba5eb48b20fe054", "attempt": 1, "error": ""}', '', NULL, NULL, NULL, NULL, 78, false, NULL);
INSERT INTO arbiter.streams VALUES (2, '6f440b7c4a04c1e37980d6f343a3d109', 'default', 'request', '08f173efaecdba01', 1798147800855, true, 1, 7, 1798147800938, 1798147800884, '{"agent": "scripted", "state": "completed", "owner": "7ba5eb48b20fe054", "attempt": 1, "error": ""}', '', NULL, NULL, NULL, NULL, 78, false, NULL);
INSERT INTO arbiter.streams VALUES (3, 'e7d466a024b6c9f9c506c048366a7172', 'default', 'request', '4105f5fea7bd92f4', 1798147800939, true, 1, 6, 1798147800966, 1798147800966, '{"agent": "scripted", "state": "completed", "owner": "7ba5eb48b20fe054", "attempt": 1, "error": ""}', '', NULL, NULL, NULL, NULL, 78, false, NULL);
INSERT INTO arbiter.streams VALUES (4, '56d728b9124e66ba600f13a07bb0c70b', 'default', 'request', '9b4525c741c90b83', 1798147801003, true, 1, 5, 1798147801031, 1798147801031, '{"agent": "scripted", "state": "failed", "owner": "7ba5eb48b20fe054", "attempt": 1, "error": "the model said no"}', '', NULL, NULL, NULL, NULL, 108, false, NULL);
INSERT INTO arbiter.streams VALUES (5, '793c0b0babc12615e187ce216d13383d', 'default', 'request', '5612588c17b6a8cf', 1798147801067, true, 1, 5, 1798147801092, 1798147801092, '{"agent": "scripted", "state": "completed", "owner": "7ba5eb48b20fe054", "attempt": 1, "error": ""}', '', NULL, NULL, NULL, NULL, 87, false, NULL);
INSERT INTO arbiter.streams VALUES (8, '2bd9d1fd1ec1e0fc1688bfec4cf313d6', 'default', 'stream', 'closed', 1798147803704, true, 1, 4, 1798147803776, 1798147803776, '{}', '', NULL, NULL, NULL, NULL, 19, false, NULL);
INSERT INTO arbiter.streams VALUES (13, 'ee4532f1b30e7a7d56702da777612940', 'default', 'log', 'build/01MAMZC6AY43Y2XMF0X50T5YPC', 1798147807583, true, 1, 3, 1798147807613, NULL, '{"status": "running", "exit_code": null}', 'build', NULL, NULL, NULL, 300, 55, false, NULL);
INSERT INTO arbiter.streams VALUES (14, 'af0e3647170e3251023e3448d5619b82', 'default', 'session', 'sess_0b22e8220146a412cd78437440afd679', 1798147807593, true, 1, 2, 1798147807627, NULL, '{"title": null, "status": "started"}', '', NULL, NULL, NULL, NULL, 201, false, NULL);
INSERT INTO arbiter.streams VALUES (7, '77995eff8f4f11dc8f015a0079380e19', 'default', 'stream', 'trimmed', 1798147803678, true, 2, 3, 1798147803763, NULL, '{}', '', 2, NULL, NULL, NULL, 12, false, NULL);
INSERT INTO arbiter.streams VALUES (9, 'ba10f18c4c196e279690f0fd5689897f', 'default', 'stream', 'deleted', 1798147803725, false, 4, 4, 1798147803785, 1798147803785, '{}', '', NULL, NULL, NULL, NULL, 20, false, NULL);
INSERT INTO arbiter.streams VALUES (10, '1b725e29613e4b98e13d1a4e44f6b15d', 'default', 'request', 'af508fd48a42d7d5', 1798147803837, true, 1, 8, 1798147803930, 1798147803930, '{"agent": "index", "state": "completed", "owner": "aed780af35a0b3fe", "attempt": 1, "error": ""}', '', NULL, NULL, NULL, NULL, 91, false, NULL);
INSERT INTO arbiter.streams VALUES (11, '7682f7b553727cc5d3d805252d233d8a', 'default', 'request', 'd353d77961f1c41d', 1798147807526, true, 1, 3, 1798147807549, NULL, '{"agent": "index", "state": "running"}', '', NULL, NULL, NULL, 300, 49, false, NULL);
INSERT INTO arbiter.streams VALUES (15, '59eceed9d880e905d247e0fe02b6cc7c', 'default', 'outbox', '', 1798147807658, true, 1, 2, 1798147807659, NULL, '{}', '', NULL, NULL, NULL, NULL, 375, false, NULL);
INSERT INTO arbiter.streams VALUES (17, '0c0e1afdb19109235000ded92f121bc0', 'default', 'notifications', '', 1798147809284, true, 1, 2, 1798147809332, NULL, '{}', '', NULL, NULL, NULL, NULL, 159, false, NULL);
INSERT INTO arbiter.streams VALUES (16, '78d9cad18a76ab0a4201aa46406d713f', 'default', 'request', '88519b5464ca360b', 1798147809260, true, 1, 5, 1798147809306, 1798147809306, '{"agent": "index", "state": "completed", "owner": "aed780af35a0b3fe", "attempt": 1, "error": ""}', '', NULL, NULL, NULL, NULL, 75, false, 0);
INSERT INTO arbiter.streams VALUES (12, '83895a6a512c6f9ce6ecfe0db89b1cb9', 'default', 'log', 'build/01MAMZC6AG59JX3PJPNDP5ZZ0S', 1798147807569, true, 2, 4, 1798147807622, 1798147807622, '{"status": "ended", "exit_code": 0}', 'build', 2, NULL, NULL, NULL, 55, false, NULL);
INSERT INTO arbiter.streams VALUES (18, 'a17598eeeb78b70248db14bc5713738c', 'default', 'request', '9335fd57ca0db4f6', 1798147809614, true, 1, 5, 1798147812864, 1798147812864, '{"agent": "waiter", "state": "failed", "owner": "aed780af35a0b3fe", "attempt": 1, "error": "request was interrupted by a server restart; reconnect to retry"}', '', NULL, NULL, NULL, NULL, 155, false, 0);
INSERT INTO arbiter.streams VALUES (20, 'e59574051ecdb42111c3dd49b80568d7', 'default', 'request', 'bb479a346986be2d', 1798147814162, true, 1, 6, 1798147814224, NULL, '{"agent": "resumable", "state": "running", "owner": "63c20f525419f5bd", "attempt": 1}', '', NULL, NULL, 'resumable', NULL, 78, false, NULL);
INSERT INTO arbiter.streams VALUES (19, 'd6b6d85c388f56c12930fe144f258661', 'default', 'request', '3803b2008ccdccfd', 1798147814128, true, 1, 8, 1798147814233, NULL, '{"agent": "talker", "state": "running", "owner": "63c20f525419f5bd", "attempt": 1}', '', NULL, NULL, '63c20f525419f5bd', NULL, 72, false, NULL);
INSERT INTO arbiter.streams VALUES (21, 'b383f4d6bb3c8a7876c722bbe09552cb', 'default', 'request', 'e01450c20f6196e2', 1798147814296, true, 1, 2, 1798147814297, NULL, '{"agent": "talker", "state": "running", "owner": null}', '', NULL, NULL, 'waiting', NULL, 50, false, NULL);
INSERT INTO arbiter.subscriptions VALUES ('whs_01MAMZC6CRBZD6PKZD06VRNX53', 'default', '59eceed9d880e905d247e0fe02b6cc7c', 'http://127.0.0.1:45951', '"s3"', NULL, '{task.updated}', NULL, '2026-12-24 21:30:07.641818+00', NULL, 2, 0, '2026-12-24 21:30:08.070459+00', NULL);
INSERT INTO arbiter.task_versions VALUES (15, 'tsk_1', 2);
INSERT INTO arbiter.workers VALUES ('27b4f07f5709adf7', '2c97de57-f90e-4234-bf8d-f95696c78ddd pid:[4026531836]', 27722, 2000, 1798147814062, '{"readers": 0, "workers": 1, "agent_runs": 0, "listeners_up": 0, "followed_streams": 0}');
INSERT INTO arbiter.workers VALUES ('63c20f525419f5bd', '2c97de57-f90e-4234-bf8d-f95696c78ddd pid:[4026531836]', 27673, 2000, 1798147814145, '{"readers": 0, "workers": 1, "agent_runs": 1, "listeners_up": 1, "followed_streams": 0}');
INSERT INTO arbiter.workers VALUES ('resumable', NULL, 0, 1000000000000000000, 0, '{}');
INSERT INTO arbiter.workers VALUES ('waiting', NULL, 0, 1000000000000000000, 0, '{}');
SELECT pg_catalog.setval('arbiter.scheduled_runs_id_seq', 1, true);
SELECT pg_catalog.setval('arbiter.scheduled_tasks_id_seq', 4, true);
SELECT pg_catalog.setval('arbiter.streams_id_seq', 21, true);
ALTER TABLE ONLY arbiter.chat_runs
    ADD CONSTRAINT chat_runs_pkey PRIMARY KEY (stream_id);
ALTER TABLE ONLY arbiter.chats
    ADD CONSTRAINT chats_pkey PRIMARY KEY (key);
ALTER TABLE ONLY arbiter.chats
    ADD CONSTRAINT chats_stream_id_key UNIQUE (stream_id);
ALTER TABLE ONLY arbiter.counters
    ADD CONSTRAINT counters_pkey PRIMARY KEY (name);
ALTER TABLE ONLY arbiter.deliveries
    ADD CONSTRAINT deliveries_pkey PRIMARY KEY (id);
ALTER TABLE ONLY arbiter.disconnects
    ADD CONSTRAINT disconnects_pkey PRIMARY KEY (reader);
ALTER TABLE ONLY arbiter.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (stream_id, seq);
ALTER TABLE ONLY arbiter.idempotency_keys
    ADD CONSTRAINT idempotency_keys_pkey PRIMARY KEY (key);
ALTER TABLE ONLY arbiter.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (id);
ALTER TABLE ONLY arbiter.keys
    ADD CONSTRAINT keys_token_hash_key UNIQUE (token_hash);
ALTER TABLE ONLY arbiter.pulse
    ADD CONSTRAINT pulse_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY arbiter.run_inputs
    ADD CONSTRAINT run_inputs_pkey PRIMARY KEY (stream_id);
ALTER TABLE ONLY arbiter.scheduled_runs
    ADD CONSTRAINT scheduled_runs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY arbiter.scheduled_runs
    ADD CONSTRAINT scheduled_runs_request_id_key UNIQUE (request_id);
ALTER TABLE ONLY arbiter.scheduled_tasks
    ADD CONSTRAINT scheduled_tasks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY arbiter.schema_additions
    ADD CONSTRAINT schema_additions_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY arbiter.schema_version
    ADD CONSTRAINT schema_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY arbiter.secrets
    ADD CONSTRAINT secrets_pkey PRIMARY KEY (name);
ALTER TABLE ONLY arbiter.stream_slots
    ADD CONSTRAINT stream_slots_pkey PRIMARY KEY (key_id, worker_id);
ALTER TABLE ONLY arbiter.streams
    ADD CONSTRAINT streams_key_key UNIQUE (key);
ALTER TABLE ONLY arbiter.streams
    ADD CONSTRAINT streams_pkey PRIMARY KEY (id);
ALTER TABLE ONLY arbiter.subscriptions
    ADD CONSTRAINT subscriptions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY arbiter.task_versions
    ADD CONSTRAINT task_versions_pkey PRIMARY KEY (stream_id, task_id);
ALTER TABLE ONLY arbiter.workers
    ADD CONSTRAINT workers_pkey PRIMARY KEY (id);
CREATE INDEX chat_runs_of_chat ON arbiter.chat_runs USING btree (chat_key, request_id);
CREATE INDEX chats_listed ON arbiter.chats USING btree (owner_key, stream_id);
CREATE INDEX deliveries_by_age ON arbiter.deliveries USING btree (attempted_at);
CREATE INDEX deliveries_listed ON arbiter.deliveries USING btree (subscription_id, id);
CREATE INDEX disconnects_by_age ON arbiter.disconnects USING btree (at);
CREATE INDEX events_by_subject ON arbiter.events USING btree (subject, stream_id, seq) WHERE (subject IS NOT NULL);
CREATE INDEX idempotency_keys_by_age ON arbiter.idempotency_keys USING btree (created_at);
CREATE INDEX scheduled_runs_by_age ON arbiter.scheduled_runs USING btree (completed_at);
CREATE INDEX scheduled_runs_listed ON arbiter.scheduled_runs USING btree (tenant, id);
CREATE INDEX scheduled_runs_of_task ON arbiter.scheduled_runs USING btree (task_id, id);
CREATE INDEX scheduled_tasks_due ON arbiter.scheduled_tasks USING btree (next_fire_at) WHERE ((status = 'active'::text) AND (NOT running));
CREATE INDEX scheduled_tasks_listed ON arbiter.scheduled_tasks USING btree (tenant, id);
CREATE INDEX streams_aging ON arbiter.streams USING btree (kind, id) WHERE (max_age_seconds IS NOT NULL);
CREATE INDEX streams_by_kind ON arbiter.streams USING btree (kind, present, id);
CREATE INDEX streams_leased ON arbiter.streams USING btree (kind, worker_id) WHERE ((worker_id IS NOT NULL) OR (lease_seconds IS NOT NULL));
CREATE INDEX streams_listed ON arbiter.streams USING btree (tenant, kind, folder, id) WHERE present;
CREATE INDEX streams_to_compact ON arbiter.streams USING btree (kind) WHERE (compact_after IS NOT NULL);
CREATE INDEX streams_to_purge ON arbiter.streams USING btree (id) WHERE needs_purge;
CREATE INDEX subscriptions_due ON arbiter.subscriptions USING btree (due_at) WHERE (disabled_reason IS NULL);
CREATE INDEX subscriptions_listed ON arbiter.subscriptions USING btree (tenant, id);
ALTER TABLE ONLY arbiter.chat_runs
    ADD CONSTRAINT chat_runs_stream_id_fkey FOREIGN KEY (stream_id) REFERENCES arbiter.streams(id) ON DELETE CASCADE;
ALTER TABLE ONLY arbiter.chats
    ADD CONSTRAINT chats_stream_id_fkey FOREIGN KEY (stream_id) REFERENCES arbiter.streams(id) ON DELETE CASCADE;
ALTER TABLE ONLY arbiter.run_inputs
    ADD CONSTRAINT run_inputs_stream_id_fkey FOREIGN KEY (stream_id) REFERENCES arbiter.streams(id) ON DELETE CASCADE;
ALTER TABLE ONLY arbiter.stream_slots
    ADD CONSTRAINT stream_slots_worker_id_fkey FOREIGN KEY (worker_id) REFERENCES arbiter.workers(id) ON DELETE CASCADE;
