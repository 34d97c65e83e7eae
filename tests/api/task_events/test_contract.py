import asyncio
import re
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import agentrail
import pytest
from agentrail import AgentRailClient, StreamOptions

from arbiter.store.events import Filter
from arbiter.store.read import read_all
from arbiter.task_events.outbox import cursor_id, outbox_ref
from tests.support.dialects import TaskEvents, task_event
from tests.support.postgres import sql

STREAM = "/task-events/stream"
TYPES = ["task.updated", "task.reviewed", "task.shipped", "task.awaiting_user"]


def post(api, events, **options):
    return api.send_json("/task-events", events, **options)


def test_the_answer_the_frame_and_the_page_hold_the_same_envelope(api):
    event = task_event(custom={"kept": True}) | {"traceId": "trc_1"}
    with api.follow(STREAM) as stream:
        envelope = post(api, event)
        frame = stream.one()
    assert (frame.retry, frame.id, frame.event) == ("5000", envelope["id"], "task.updated")
    assert frame.json == envelope
    assert api.get("/task-events").json() == {"data": [envelope], "has_more": False}
    assert re.fullmatch("evt_[0-9A-HJKMNP-TV-Z]{26}", envelope.pop("id"))
    assert abs(datetime.fromisoformat(envelope.pop("occurredAt")).timestamp() - time.time()) < 60
    assert envelope == event | {"sequence": 1, "taskVersion": 1}
    assert [each["traceId"] for each in post(api, [task_event()])] == [None]


def test_no_cursor_is_live_only_and_the_headers_say_which(api):
    old = post(api, task_event("old"))
    live, resumed = api.follow(STREAM), api.follow(STREAM, cursor=old["id"], heartbeatSeconds=60)
    position = next(live.frames)
    assert position.raw == f"id: {position.id}"
    post(api, task_event("new"))
    for stream, heartbeat, mode in [
        (live, "20", "live"),
        (resumed, "60", "replay_then_live"),
        (api.follow(STREAM, position.id), "20", "replay_then_live"),
    ]:
        with stream:
            assert stream.one().json["data"]["summary"] == "new"
            assert stream.headers["X-AgentRail-Replay-Window-Hours"] == "72"
            assert stream.headers["X-AgentRail-Stream-Heartbeat-Seconds"] == heartbeat
            assert stream.headers["X-AgentRail-Resume-Mode"] == mode


@pytest.mark.slow
def test_a_keepalive_carries_a_fresh_id_past_what_the_filter_rejected(api):
    with api.follow(STREAM, heartbeatSeconds=10, taskId="tsk_quiet") as stream:
        opening = next(stream.frames)
        post(api, task_event("rejected"))
        keepalive, position = next(stream.frames), next(stream.frames)
    assert re.fullmatch(r": keepalive \d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", keepalive.raw)
    assert position.data is None and position.id > opening.id
    assert api.get("/task-events", params={"cursor": position.id}).json()["data"] == []


def test_filters_hold_in_replay_and_live(api):
    tasks = TaskEvents(api)
    events = [task_event(task_id=task, type=name) for task in ("tsk_a", "tsk_b") for name in TYPES]
    post(api, events)
    with tasks.follow(eventTypes="task.shipped,task.awaiting_user", taskId="tsk_b") as stream:
        assert [frame.json["sequence"] for frame in stream.take(2)] == [7, 8]
        post(api, events)
        assert [frame.json["sequence"] for frame in stream.take(2)] == [15, 16]


def test_versions_have_no_gaps_under_concurrent_writers(api):
    def produce(n):
        return post(api, [task_event(task_id=f"tsk_{(n + k) % 3}") for k in range(4)])

    with ThreadPoolExecutor(8) as pool:
        envelopes = [each for batch in pool.map(produce, range(60)) for each in batch]
    envelopes.sort(key=lambda each: each["sequence"])
    assert [each["sequence"] for each in envelopes] == list(range(1, 241))
    for task in ("tsk_0", "tsk_1", "tsk_2"):
        versions = [each["taskVersion"] for each in envelopes if each["data"]["taskId"] == task]
        assert versions == list(range(1, 81))


@pytest.mark.parametrize(
    "query",
    [
        "heartbeatSeconds=9",
        "heartbeatSeconds=61",
        "eventTypes=task.made",
        "taskId=7",
        "taskId=tsk_",
    ],
)
def test_a_bad_parameter_is_named(api, query):
    error = api.get(f"{STREAM}?{query}").json()["error"]
    assert error["code"] == "validation_error"
    assert error["details"]["location"] == f"query.{query.partition('=')[0]}"


@pytest.mark.parametrize("name", TYPES)
def test_each_field_of_each_type_is_required(api, name):
    for field in task_event(type=name)["data"]:
        event = task_event(type=name)
        del event["data"][field]
        assert post(api, event, status=400)["error"]["details"]["location"] == f"body.data.{field}"


def test_what_would_stop_the_sdk_is_refused(api):
    assert "surrogate" in post(api, task_event("\ud800"), status=400)["error"]["message"]
    post(api, task_event(status="sleeping"), status=400)
    post(api, task_event("\\ud800 is only text, and \ud83d\ude00 is whole"))


def test_a_cursor_is_good_for_72_hours_and_for_its_own_tenant(server, api):
    post(api, task_event())

    def status(hours_ago, seq=1, tenant=api.tenant):
        cursor = cursor_id(outbox_ref(tenant), seq, int((time.time() - hours_ago * 3600) * 1000))
        with api.follow(STREAM, cursor=cursor) as stream:
            assert api.get("/task-events", params={"cursor": cursor}).status_code == stream.status
            return stream.status

    assert [status(71.9), status(72.1), status(0, seq=2), status(0, tenant="x")] == [
        200,
        410,
        410,
        410,
    ]


@pytest.mark.long
def test_one_tasks_replay_touches_only_its_own_rows_among_a_million(log, database):
    ref = outbox_ref("t")
    sql(
        database,
        """INSERT INTO arbiter.streams (key, tenant, kind, name, last_seq)
           VALUES (%s, 't', 'outbox', '', 1000000);
           INSERT INTO arbiter.events SELECT 1, n, 0, 'task.updated', '1', 'tsk_' || n / 20
           FROM generate_series(1, 1000000) n""",
        [ref.key],
    )
    fetched = (
        "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'events'"
    )
    for _ in ("without statistics", "with them"):
        with log.db.transaction() as tx:
            before = tx.query(fetched)[0][0]
            pages = list(read_all(tx, ref, 0, Filter(subjects=frozenset({"tsk_49000"}))))
            assert [len(page.seqs) for page in pages] == [20]
            assert tx.query(fetched)[0][0] - before < 100
        sql(database, "ANALYZE arbiter.events")


def sdk_events(server, key, count, **options):
    async def scenario():
        async with AgentRailClient(base_url=server.url, api_key=key) as client:
            events = client.stream_events(StreamOptions(**options))
            found = [await anext(events) for _ in range(count)]
            await events.aclose()
            return found

    return asyncio.run(scenario())


def test_the_agentrail_sdk_streams_filters_and_resumes(server, api):
    start = TaskEvents(api).start
    post(
        api, [task_event(task_id=task, type=name) for task in ("tsk_a", "tsk_b") for name in TYPES]
    )
    events = sdk_events(server, api.key, 4, cursor=start, event_types=TYPES[:3])
    assert [(e.sequence, e.task_version) for e in events] == [(1, 1), (2, 2), (3, 3), (5, 1)]
    [resumed] = sdk_events(server, api.key, 1, cursor=events[1].id, task_id="tsk_b")
    assert resumed == events[3]


def test_the_agentrail_sdk_raises_its_own_errors(server, api):
    def error_of(key, **options):
        with pytest.raises(agentrail.AgentRailError) as caught:
            sdk_events(server, key, 1, **options)
        return type(caught.value).__name__, caught.value.status_code, caught.value.code

    assert error_of("atr_wrong") == ("UnauthorizedError", 401, "unauthorized")
    writer = server.api(scopes=["events:write"])
    assert error_of(writer.key) == ("InsufficientScopeError", 403, "insufficient_scope")
    assert error_of(api.key, cursor="evt_old") == ("AgentRailError", 410, "cursor_expired")
    limited = server.api(max_streams=1)
    with limited.follow(STREAM):
        assert error_of(limited.key) == ("RateLimitError", 429, "rate_limited")


def test_last_replays_so_many_of_the_wanted_events_and_a_cursor_beats_it(api):
    sent = post(api, [task_event(str(n), f"tsk_{n % 2}") for n in range(6)])
    for asked, summaries in [
        ({"last": 2}, "45"),
        ({"last": 2, "taskId": "tsk_0"}, "24"),
        ({"last": 99}, "012345"),
        ({"last": 99, "cursor": sent[4]["id"]}, "5"),
    ]:
        with api.follow(STREAM, **asked) as stream:
            got = [frame.json["data"]["summary"] for frame in stream.take(len(summaries))]
            assert got == list(summaries)
            assert stream.headers["X-AgentRail-Resume-Mode"] == "replay_then_live"
