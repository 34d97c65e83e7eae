import re
import time

import pytest

from tests.support.dialects import AgentRun
from tests.support.postgres import sql
from tests.support.sse import text_of
from tests.support.waiting import until


def delta(text, agent="index"):
    return {"type": "text", "data": {"agent": agent, "stream_id": 1, "delta": text}}


def state(api, request_id):
    return api.get(f"/v1/requests/{request_id}").json()["request"]


@pytest.fixture
def run(api):
    return AgentRun(api)


def test_orchestrate_streams_each_word_between_its_opening_and_its_done(api):
    frames = list(api.orchestrate("one two  three"))
    kinds = ["request_received", "stream_start", "text", "text", "text", "stream_end", "done"]
    assert [(frame.id, frame.event) for frame in frames] == [
        (str(seq), kind) for seq, kind in enumerate(kinds, 1)
    ]
    request_id = frames[0].json["request_id"]
    assert re.fullmatch("[0-9a-f]{16}", request_id) and frames[0].json["agent"] == "index"
    assert (
        frames[2].raw == 'id: 3\nevent: text\ndata: {"agent":"index","stream_id":1,"delta":"one "}'
    )
    done = frames[-1].json
    assert done.pop("duration_ms") >= 0
    assert done == {"ok": True, "content": "one two  three", "request_id": request_id}
    request = state(api, request_id)
    assert (request["state"], request["last_seq"]) == ("completed", 7)
    assert time.time() - 60 < request["started_at"] <= request["completed_at"] <= time.time()


def test_a_run_outlives_its_connection_and_a_repeated_key_joins_it(api):
    key = {"Idempotency-Key": "once"}
    with api.orchestrate("10", "counter", headers=key) as first:
        request_id = first.one().json["request_id"]
    again = list(api.orchestrate("10", "counter", headers=key))
    assert again[0].json["request_id"] == request_id
    assert text_of(again) == "0 1 2 3 4 5 6 7 8 9 "
    assert len(api.get("/v1/requests").json()["requests"]) == 1
    assert api.orchestrate("11", "counter", headers=key).status == 409


def test_an_agents_events_stand_between_its_text_and_what_it_returns_is_ignored(api):
    frames = list(api.orchestrate("", "mixed"))
    assert [frame.event for frame in frames[2:5]] == ["text", "tool_call", "text"]
    assert (frames[-1].json["ok"], frames[-1].json["content"]) == (True, "Looks fine")


@pytest.mark.parametrize(
    ("how", "error"),
    [("raise", "upstream rate limit"), ("number", "a int"), ("type", ".type"), ("data", "a set")],
)
def test_a_faulty_agent_fails_its_run_and_keeps_its_text(api, how, error):
    done = list(api.orchestrate(how, "broken"))[-1].json
    assert done["ok"] is False and error in done["error"] and done["content"] == "so far"
    request = state(api, done["request_id"])
    assert (request["state"], request["error_message"]) == ("failed", done["error"])


def test_an_unknown_agent_is_404_and_starts_nothing(api):
    answer = api.orchestrate("hi", "nobody")
    assert (answer.status, answer.json()) == (404, {"error": "agent 'nobody' not found"})
    assert api.get("/v1/requests").json() == {"requests": [], "has_more": False}


def test_live_readers_get_each_delta_and_replay_gets_them_merged(api, run):
    with run.follow() as live:
        live.one()
        api.send_json(run.path, [delta("a"), delta("b"), delta("c", "other"), delta("d", "other")])
        assert [frame.json["delta"] for frame in live.take(4)] == list("abcd")
    with run.follow(since_seq=1) as replay:
        assert [(f.id, f.json["delta"]) for f in replay.take(2)] == [("3", "ab"), ("5", "cd")]


def test_a_finished_runs_rows_are_merged_and_resume_inside_them_repeats_nothing(server, api, run):
    words = [f"w{n}é " for n in range(3000)]
    api.send_json(run.path, [delta(word) for word in words])
    run.finish()
    rows = """SELECT count(*) FROM arbiter.events JOIN arbiter.streams s ON s.id = stream_id
              WHERE name = %s"""
    until(lambda: sql(server.database, rows, [run.id])[0][0] < 20)
    assert all(len(f.json["delta"]) <= 2048 for f in run.follow() if f.event == "text")
    for cursor in (0, 1, 2, 500, 1000, 1001, 3000, 3001):
        assert text_of(run.follow(since_seq=cursor)) == "".join(words[max(0, cursor - 1) :])


@pytest.mark.parametrize(("ok", "expected"), [(True, "completed"), (False, "failed")])
def test_a_producers_done_is_filled_in_and_decides_the_state(api, run, ok, expected):
    api.send_json(run.path, delta("stored "))
    done = {"type": "done", "data": {"ok": ok, "duration_ms": 5, "mine": 1}}
    assert api.send_json(run.path, [delta("last"), done]) == {"first_seq": 3, "last_seq": 4}
    assert list(run.follow())[-1].json == done["data"] | {
        "content": "stored last",
        "request_id": run.id,
    }
    assert state(api, run.id)["state"] == expected


def test_content_past_a_mebibyte_is_its_start(api, run):
    api.send_json(run.path, [delta("€" * 200_000)] * 2)
    run.finish()
    done = list(run.follow(since_seq=3))[-1].json
    assert done["content"] == "€" * (2**20 // 3) and done["content_truncated"] is True


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"type": "text", "data": {"delta": 1}}, "body.data.delta"),
        ({"type": "text", "data": "x"}, "body.data.delta"),
        ({"type": "done", "data": {}}, "body.data.ok"),
        ({"data": {}}, "body.type"),
        ([delta("a"), {"type": "x"}], "body[1].data"),
        ([{"type": "done", "data": {"ok": True}}, delta("a")], "last event"),
    ],
)
def test_a_bad_event_refuses_its_whole_batch_by_name(api, run, body, named):
    assert named in api.send_json(run.path, body, 400)["error"]
    assert state(api, run.id)["last_seq"] == 1


def test_cancel_ends_a_run_once(api):
    stream = api.orchestrate("", "waiter")
    request_id = stream.take(3)[0].json["request_id"]
    api.send_json(f"/v1/requests/{request_id}/events", delta("intruder"), 409)
    path = f"/v1/requests/{request_id}/cancel"
    assert api.send_json(path, status=200) == {"request_id": request_id, "cancelled": True}
    done = list(stream)[-1].json
    assert (done["ok"], done["error"]) == (False, "canceled")
    assert state(api, request_id)["state"] == "canceled"
    again = api.send_json(path, status=404)
    assert again["cancelled"] is False and again["reason"]


def test_a_cursor_beyond_the_end_is_400_while_live_and_closes_when_finished(run):
    assert "since_seq" in run.follow(since_seq=2).json()["error"]
    run.finish()
    for cursor in (2, 99):
        closed = run.follow(since_seq=cursor)
        assert (closed.status, list(closed.frames)) == (200, [])


@pytest.mark.slow
def test_a_producer_lives_by_its_heartbeats_and_is_refused_after_its_lease(api):
    request_id = api.send_json("/v1/requests", {"lease_seconds": 2})["request"]["request_id"]
    home = f"/v1/requests/{request_id}"
    for _ in range(12):
        api.send_json(f"{home}/heartbeat", status=204)
        time.sleep(0.3)
    done = list(api.follow(f"{home}/events"))[-1].json
    assert done["ok"] is False and "lease" in done["error"] and done["duration_ms"] > 5000
    api.send_json(f"{home}/events", delta("late"), 409)
    api.send_json(f"{home}/heartbeat", status=409)


def test_the_list_is_newest_first_and_pages(api):
    ids = [AgentRun(api).id for _ in range(3)]
    first = api.get("/v1/requests?limit=2").json()
    assert ([r["request_id"] for r in first["requests"]], first["has_more"]) == (ids[:0:-1], True)
    assert first["requests"][0]["completed_at"] == 0
    rest = api.get(f"/v1/requests?before={ids[1]}").json()
    assert ([r["request_id"] for r in rest["requests"]], rest["has_more"]) == (ids[:1], False)
    assert api.get("/v1/requests?limit=201").status_code == 400


def test_a_full_worker_answers_429_until_a_run_ends(serve):
    api = serve(ARBITER_MAX_AGENT_RUNS=1).api()
    with api.orchestrate("", "waiter") as first:
        request_id = first.one().json["request_id"]
    refused = api.orchestrate("hi")
    assert refused.status == 429 and refused.headers["Retry-After"]
    api.send_json(f"/v1/requests/{request_id}/cancel", status=200)
    until(lambda: api.orchestrate("hi").status == 200)


def test_an_idle_tail_gets_heartbeats(serve):
    with AgentRun(serve(ARBITER_HEARTBEAT_SECONDS=0.1).api()).follow(since_seq=1) as stream:
        assert [next(stream.frames).raw for _ in range(2)] == [": heartbeat"] * 2


@pytest.mark.long
def test_an_agent_that_outruns_the_database_with_large_text_finishes(serve):
    api = serve().api()
    with api.orchestrate("", "flood") as stream:
        request_id = stream.headers["X-Request-Id"]
    until(lambda: state(api, request_id)["state"] == "completed", 120)
    assert state(api, request_id)["last_seq"] == 264


def test_an_old_id_on_orchestrate_starts_no_second_run(api):
    assert api.orchestrate("hi", last_id="2").status == 400
    assert api.get("/v1/requests").json()["requests"] == []


@pytest.mark.parametrize("delta", ["word ", "中文", "😀"])
def test_a_replayed_frame_holds_about_two_kibibytes_in_any_script(api, delta):
    run = AgentRun(api)
    api.send_json(run.path, [{"type": "text", "data": {"delta": delta}}] * 2000)
    run.finish()
    texts = [frame.json["delta"] for frame in run.follow() if frame.event == "text"]
    assert "".join(texts) == delta * 2000
    assert 2040 < max(len(text.encode()) for text in texts) <= 2048
