"""Filling a database with many rows of every kind, none of them due for any background work.

The older half is the default tenant's and the newer half another's, so a list that walks a table
by id, and not by its tenant's index, has far to go.
"""

from arbiter.conversations.conversation import Owner
from tests.support.postgres import sql, sql_session

_TENANT = "CASE WHEN n <= %(count)s / 2 THEN 'default' ELSE 'other' END"
_SOME = "FROM generate_series(1, %(count)s, 5) n"

# Each n makes a named stream and a run. Every fourth adds a log and a session. Every ninth stream
# is deleted, every ninetieth run is paused, and named ones begin with `old:`, `rare:` or `new:`.
_STREAMS = f"""
INSERT INTO arbiter.streams (key, tenant, kind, name, present, last_seq, updated_at, closed_at,
                             attributes, folder, max_age_seconds, widest)
SELECT md5(kind || n), {_TENANT}, kind, name, mod(n, 9) > 0, %(events)s, now,
       CASE WHEN kind = 'log' OR kind = 'request' AND mod(n, 90) <> 1 OR mod(n, 9) = 0 THEN now END,
       attributes, folder,
       CASE WHEN kind = 'stream' AND mod(n, 2) = 0 THEN 86400 END, 1
FROM (SELECT arbiter.now_ms()) AS clock (now), generate_series(1, %(count)s) n, LATERAL (VALUES
    ('stream', CASE WHEN mod(n, %(count)s / 20) = 1 THEN 'rare:'
                    WHEN n <= %(count)s / 4 THEN 'old:' ELSE 'new:' END || n, '{{}}', ''),
    ('request', lpad(to_hex(n), 16, '0'), '{{"agent": "echo", "state": "completed"}}', ''),
    ('log', 'task' || mod(n, 40) || '/' || n, '{{"status": "ended"}}', 'task' || mod(n, 40)),
    ('session', 'sess_' || md5(n::text), '{{"title": null, "status": "idle"}}', '')
) AS made (kind, name, attributes, folder)
WHERE kind IN ('stream', 'request') OR mod(n, 4) = 0;

INSERT INTO arbiter.events (stream_id, seq, written_at, type, data)
SELECT id, generate_series(1, last_seq), updated_at, 'message', '1' FROM arbiter.streams
"""
_SOMEONE = f"'{Owner('default', 'someone').key()}'"
# One user has the oldest tenth of the runs and chats, and only the oldest of those have failed.
_RUNS_AND_CHATS = f"""
INSERT INTO arbiter.runs (stream_id, tenant, request_id, agent, state, attempt, crashes, run_at,
                          user_key)
SELECT id, tenant, name, 'echo', CASE WHEN closed_at IS NULL THEN 'paused' ELSE 'ended' END, 1, 0,
       updated_at, CASE WHEN id <= %(count)s / 4 THEN {_SOMEONE} END
FROM arbiter.streams WHERE kind = 'request';
INSERT INTO arbiter.run_inputs SELECT stream_id, '{{}}' FROM arbiter.runs;

INSERT INTO arbiter.conversations (key, owner, tenant, user_name, chat_id, title_words, updated_at,
                                   state, ever_failed)
SELECT md5(n::text), CASE WHEN n <= %(count)s / 10 THEN {_SOMEONE} ELSE md5((n / 100)::text) END,
       {_TENANT}, '"someone"', '"c"', 'parcel', (SELECT arbiter.now_ms()) - %(count)s + n,
       CASE WHEN failed THEN 'failed' ELSE 'completed' END, failed
FROM generate_series(1, %(count)s) n, LATERAL (SELECT n < 300 OR n > %(count)s / 2) AS f (failed);
INSERT INTO arbiter.messages
SELECT id, 1, 0, '"m"', 'user', NULL, NULL, '', '{{}}', 'parcel' FROM arbiter.conversations;
INSERT INTO arbiter.turns
SELECT stream_id, request_id, row_number() OVER (), 1, 0, '{{}}', true FROM arbiter.runs
"""
_THE_REST = f"""
INSERT INTO arbiter.scheduled_tasks (tenant, agent_id, message, phrase, timezone, status,
                                     next_fire_at, running, run_count)
SELECT {_TENANT}, 'echo', '""', '""', 'UTC', 'active', now() + '1 day', false, 0 {_SOME};
INSERT INTO arbiter.scheduled_runs (tenant, task_id, agent_id, request_id, status, started_at,
                                    completed_at, result_summary, error_message)
SELECT {_TENANT}, CASE WHEN n <= %(count)s / 2 THEN 1 ELSE %(count)s / 5 END, 'echo', n,
       'succeeded', now() - '1 day'::interval, now() - '1 day'::interval, '""', '""' {_SOME};
INSERT INTO arbiter.subscriptions (id, tenant, outbox_key, url, secret, event_types, created_at,
                                   disabled_reason, cursor, attempts, due_at)
SELECT 'whs_' || lpad(n::text, 26, '0'), {_TENANT}, '', '', '""', '{{}}', now(), 'gone', 0, 0,
       now() {_SOME};
INSERT INTO arbiter.deliveries
SELECT 'dlv_' || lpad(n::text, 26, '0'), 'whs_' || lpad((1 + n * 2 / %(count)s)::text, 26, '0'),
       '', '', 1, 'delivered', 200, NULL, now() {_SOME};
INSERT INTO arbiter.idempotency_keys SELECT n, '', '', arbiter.now_ms() {_SOME};
INSERT INTO arbiter.task_versions SELECT 0, n, 1 {_SOME};
INSERT INTO arbiter.stream_lists SELECT n, '', '', arbiter.now_ms() {_SOME};
INSERT INTO arbiter.disconnects SELECT n, arbiter.now_ms() - 3600000 {_SOME};
INSERT INTO arbiter.chat_runs SELECT stream_id, request_id, request_id FROM arbiter.runs
WHERE mod(stream_id, 5) = 0
"""
_PLAIN_INDEXES = """
SELECT indexrelid::regclass::text, pg_get_indexdef(indexrelid)
FROM pg_index JOIN pg_class ON oid = indexrelid
WHERE relnamespace = 'arbiter'::regnamespace AND NOT indisunique
"""


def fill(database, count, events):
    """Store `count` each of named streams, runs and chats, which makes 2.5 times as many streams.

    Each stream has so many `events`. The other tables that grow get a fifth of `count`.
    """
    indexes = dict(sql(database, _PLAIN_INDEXES))
    with sql_session(database) as cursor:
        # It is far quicker to check no foreign key, and to build the indexes afterwards.
        cursor.execute("SET session_replication_role = replica; SET synchronous_commit = off")
        cursor.execute(f"DROP INDEX {', '.join(indexes)}")
        for statements in (_STREAMS, _RUNS_AND_CHATS, _THE_REST):
            cursor.execute(statements, {"count": count, "events": events})
        cursor.execute(";".join(indexes.values()))
        cursor.execute("VACUUM ANALYZE")
