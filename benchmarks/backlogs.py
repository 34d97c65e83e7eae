"""Stored events to replay, in each of Arbiter's dialects."""

from arbiter.api.schedules.notifications import notifications_ref
from benchmarks.load import text_of
from tests.support.dialects import AgentRun, LoggedRun, NamedStream, Session, TaskEvents

EVENTS = 200_000
LOG_LINES = 50_000


class TextRun(AgentRun):
    """Text deltas of a run that is still open, so each replay has to merge them."""

    def body(self, texts):
        return [{"type": "text", "data": {"delta": text}} for text in texts]


def _fill(dialect, count):
    for start in range(0, count, 5000):
        dialect.write(*map(text_of, range(start, start + 5000)))
    return dialect


def named(arbiter, name, count):
    return arbiter.reading(_fill(NamedStream(arbiter.api, name), count).path)


def other_dialects(arbiter):
    """Each dialect's name, how to read it, and how many events it holds."""
    api = arbiter.api
    lasting = api.send_json("/v1/requests", {"lease_seconds": 86_400})["request"]["request_id"]
    run = TextRun(api)
    run.path = run.write_path = f"/v1/requests/{lasting}/events"
    log, tasks = _fill(LoggedRun(api), LOG_LINES), _fill(TaskEvents(api), EVENTS)
    log.finish()
    # Only the scheduler writes notifications, so these are copies of the named stream's rows.
    arbiter.psql(
        f"""WITH feed AS (
                INSERT INTO arbiter.streams (key, tenant, kind, name, present, last_seq, widest)
                SELECT '{notifications_ref("default").key}', 'default', 'notifications', '', true,
                       last_seq, widest FROM arbiter.streams WHERE name = 'replay' RETURNING id)
            INSERT INTO arbiter.events SELECT feed.id, seq, written_at, 'notification', data
            FROM feed, arbiter.events JOIN arbiter.streams s ON s.id = stream_id
            WHERE name = 'replay' ORDER BY seq"""
    )
    paths = {
        "agent run": (_fill(run, EVENTS).path, EVENTS),
        "run log": (f"{log.path}?from=0&replay_limit={LOG_LINES}", LOG_LINES),
        "session": (_fill(Session(api), EVENTS).path, EVENTS),
        "task events": (f"{tasks.path}?cursor={tasks.start}", EVENTS),
        "notifications": ("/v1/notifications/stream?last_event_id=0", EVENTS),
    }
    return {name: (arbiter.reading(path), count) for name, (path, count) in paths.items()}


def pad_table(arbiter, rows):
    """Bring the events table to `rows` rows, in streams of a thousand."""
    missing = rows - int(arbiter.psql("SELECT count(*) FROM arbiter.events"))
    arbiter.psql(
        f"""WITH made AS (
                INSERT INTO arbiter.streams (key, tenant, kind, name, present, last_seq)
                SELECT md5(n::text), 'padding', 'stream', n, true, 1000
                FROM generate_series(0, {missing // 1000}) n RETURNING id)
            INSERT INTO arbiter.events SELECT id, seq, 0, 'note', repeat('1', 120)
            FROM made, generate_series(1, 1000) seq ORDER BY id, seq"""
    )


def settle(arbiter):
    """So that no vacuum or checkpoint of the filling falls into a measurement."""
    arbiter.psql("VACUUM ANALYZE", "CHECKPOINT")
