"""Retention, through a real server. Time is made to pass by moving the stored times back."""

import pytest

from arbiter.store.upkeep.retention import NEVER
from tests.support.dialects import AgentRun, LoggedRun, NamedStream, Session, TaskEvents
from tests.support.postgres import sql
from tests.support.waiting import until

DAY_MS = 86_400_000


def age(database, days):
    sql(
        database,
        """UPDATE arbiter.events SET written_at = written_at - %(ms)s;
           UPDATE arbiter.streams SET updated_at = updated_at - %(ms)s WHERE lease_seconds IS NULL;
           UPDATE arbiter.streams SET created_at = created_at - %(ms)s,
               closed_at = closed_at - %(ms)s,
               ages_from = CASE ages_from WHEN %(never)s THEN ages_from ELSE ages_from - %(ms)s END;
           UPDATE arbiter.idempotency_keys SET created_at = created_at - %(ms)s;
           UPDATE arbiter.scheduled_runs
           SET completed_at = completed_at - %(ms)s * '1 ms'::interval""",
        {"ms": int(days * DAY_MS), "never": NEVER},
    )


def count(database, rows):
    return sql(database, f"SELECT count(*) FROM arbiter.{rows}")[0][0]


def test_old_runs_logs_and_sessions_go_whole_and_live_ones_stay(serve, database):
    api = serve(2, ARBITER_RETENTION_DAYS=30).api()
    old, live = (
        [AgentRun(api), LoggedRun(api), Session(api)],
        [AgentRun(api), LoggedRun(api), Session(api)],
    )
    stream = NamedStream(api)
    for dialect in (*old, *live, stream):
        dialect.write("old")
    old[0].finish()
    old[1].finish()
    executing = api.orchestrate("", "waiter").take(3)[0].json["request_id"]
    reader = old[2].follow()
    age(database, 20)
    live[2].write("newer")
    stream.write("newer")
    age(database, 20)
    until(lambda: [api.get(dialect.home).status_code for dialect in old] == [404] * 3)
    assert [frame.event for frame in reader] == ["connected", "input.message"]
    until(lambda: api.get(stream.home).json()["first_seq"] == 2)
    for dialect in live:
        with dialect.follow() as kept:
            assert dialect.read(kept, 1) == ["old"]
    assert api.get(f"/v1/requests/{executing}").json()["request"]["state"] == "running"
    until(lambda: count(database, "streams WHERE needs_purge") == 0)
    age(database, 1)
    until(lambda: count(database, "streams WHERE NOT present") == 0)
    assert count(database, "events WHERE stream_id NOT IN (SELECT id FROM arbiter.streams)") == 0


def test_by_default_only_what_has_a_limit_of_its_own_goes(serve, database):
    api = serve().api()
    kept, limited, session = NamedStream(api, "kept"), NamedStream(api, "limited"), Session(api)
    api.send_json(limited.home, {"max_age_seconds": 3600}, 200, "PUT")
    for dialect in (kept, limited, session):
        dialect.write("a", headers={"Idempotency-Key": "k"})
    for _ in range(3):
        api.send_json(limited.write_path, [{"data": 0}] * 10_000)
    limited.finish()
    with api.follow("/v1/notifications/stream") as notifications:
        api.send_json("/v1/schedules", {"schedule": "in 1 second", "message": ""})
        notifications.take(3)
    attempt = """INSERT INTO arbiter.deliveries
                 VALUES (%s, '', '', '', 1, '', 0, NULL, now() - %s::interval)"""
    for days in ("6 days", "8 days"):
        sql(database, attempt, [days, days])
    age(database, 1000)
    unowned = "stream_id IN (SELECT id FROM arbiter.streams WHERE kind <> 'request')"
    until(
        lambda: (
            count(database, f"events WHERE {unowned}") == 3
            and count(database, "idempotency_keys") == 0
        )
    )
    assert [frame.event for frame in limited.follow(since_seq=1)] == ["stream.gap", "stream.end"]
    with api.follow("/v1/notifications/stream", "1") as notifications:
        assert notifications.one().json == {"ok": True, "gap": True}
    until(lambda: sql(database, "SELECT id FROM arbiter.deliveries") == [("6 days",)])
    assert len(api.get("/v1/runs").json()["runs"]) == 1


@pytest.mark.parametrize("kind", [TaskEvents, NamedStream, LoggedRun])
def test_a_reader_that_is_overtaken_is_told(serve, database, kind):
    api = serve(ARBITER_RETENTION_DAYS=3).api()
    dialect = kind(api, **{"max_lines": 1000} if kind is LoggedRun else {})
    for _ in range(5):
        dialect.write(*["x" * 50_000] * 200)
    stream = dialect.follow()
    first = next(dialect.frames(stream))  # The rest waits in the server, which cannot send it.
    age(database, 3.1)
    if kind is LoggedRun:
        dialect.write(*"y" * 1000)
    until(lambda: count(database, "streams WHERE first_seq = 1001") == 1)
    if kind is TaskEvents:
        frames = [first, *stream]
        assert [frame.json["sequence"] for frame in frames] == list(range(1, len(frames) + 1))
        assert len(frames) < 1000 and dialect.follow(frames[-1].id).status == 410
    else:
        notice = next(frame for frame in stream if dialect.text(frame) is None)
        assert notice.json == {"first_available": 1000 if kind is LoggedRun else 1001}
