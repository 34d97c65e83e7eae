import re
import time

import pytest

from tests.support.dialects import LoggedRun


@pytest.fixture
def run(api):
    return LoggedRun(api)


def post_text(run, body, content_type="text/plain"):
    return run.api.post(run.write_path, content=body, headers={"Content-Type": content_type})


def fill(run, count):
    assert post_text(run, "".join(f"{n}\n" for n in range(count))).status_code == 201


def summary(frames):
    return [(frame.event, int(frame.id)) for frame in frames]


def lines(numbers):
    return [("line", n) for n in numbers]


def test_lines_count_from_zero_and_done_follows_the_last(api, run):
    assert re.fullmatch("[0-9A-HJKMNP-TV-Z]{26}", run.id)
    given = [{"text": "a"}, {"text": "b", "stream": "stderr", "ts": 5, "continued": True}]
    assert api.send_json(run.write_path, {"lines": given}) == {"first_line": 0, "last_line": 1}
    api.send_json(f"{run.home}/end", {"exit_code": 3}, 204)
    first, second, done = run.follow()
    assert abs(first.json["ts"] / 1000 - time.time()) < 60 and first.json["stream"] == "stdout"
    assert (second.id, second.json) == ("1", {"n": 1} | given[1])
    assert done.raw == 'id: 2\nevent: done\ndata: {"final_line":1,"status":"ended"}'
    described = api.get(run.home).json()
    assert (described["status"], described["exit_code"]) == ("ended", 3)
    assert api.get("/api/tasks").json() == {"tasks": ["build"], "has_more": False}
    api.send_json("/api/tasks/later/runs")
    assert api.get("/api/tasks?limit=1").json() == {"tasks": ["later"], "has_more": True}
    assert api.get("/api/tasks?before=later").json()["tasks"] == ["build"]
    assert api.get("/api/tasks/build/runs").json() == {"runs": [described], "has_more": False}
    assert api.get(run.home.replace("build", "other")).status_code == 404


def test_an_empty_log_opens_with_an_id_and_ends_at_minus_one(run):
    with run.follow() as stream:
        assert next(stream.frames).raw == "id: -1"
    run.finish()
    [done] = run.follow("-1")
    assert (done.id, done.json["final_line"]) == ("0", -1)


@pytest.mark.parametrize(
    ("params", "first"),
    [
        ({}, 200),
        ({"from": 0}, 0),
        ({"from": 1190}, 1190),
        ({"from": -5}, 1195),
        ({"from": -(2**63)}, 0),
    ],
)
def test_from_anchors_the_replay(run, params, first):
    fill(run, 1200)
    run.finish()
    assert summary(run.follow(**params)) == [*lines(range(first, 1200)), ("done", 1200)]


def test_from_may_lie_ahead_and_the_end_still_comes(run):
    fill(run, 2)
    soon, never = run.follow(**{"from": 4}), run.follow(**{"from": 99})
    fill(run, 4)
    run.finish()
    assert summary(soon) == [*lines([4, 5]), ("done", 6)]
    assert summary(never) == summary(run.follow(**{"from": 99})) == [("done", 6)]


@pytest.mark.parametrize(("params", "sent"), [({}, 5000), ({"replay_limit": 1}, 1)])
def test_a_backlog_over_the_limit_is_cut_and_says_so(run, params, sent):
    fill(run, 6000)
    with run.follow(**params, **{"from": 10}) as stream:
        *replayed, dropped = stream.take(sent + 1)
        assert summary(replayed) == lines(range(10, 10 + sent))
        assert (dropped.event, dropped.id) == ("dropped", "5999")
        assert dropped.json == {"after": 9 + sent, "count": 5990 - sent}
        fill(run, 6000)  # What comes live is never dropped.
        assert summary(stream.take(6000)) == lines(range(6000, 12_000))


def test_a_backlog_at_the_limit_is_whole_and_a_cut_one_still_ends(run):
    fill(run, 3)
    run.finish()
    assert summary(run.follow(replay_limit=3)) == [*lines(range(3)), ("done", 3)]
    assert summary(run.follow(replay_limit=2)) == [*lines([0, 1]), ("dropped", 2), ("done", 3)]


def test_max_lines_keeps_the_newest_and_readers_are_told(api):
    run = LoggedRun(api, max_lines=3)
    fill(run, 10)
    run.finish()
    rotated, *rest = run.follow("2", replay_limit=3)
    assert (rotated.event, rotated.json) == ("rotated", {"first_available": 7})
    assert summary(rest) == summary(run.follow(rotated.id)) == [*lines([7, 8, 9]), ("done", 10)]
    limited = list(run.follow("2", replay_limit=1))
    assert [frame.event for frame in limited] == ["rotated", "line", "dropped", "done"]
    page = api.get(run.write_path).json()
    assert [line["n"] for line in page.pop("lines")] == [7, 8, 9]
    facts = {"first_available": 7, "total_lines": 10, "truncated": True, "finalized": True}
    assert page == facts | {"has_more": False}


def test_pages_cover_the_log(api, run):
    fill(run, 12_000)

    def page(query):
        answer = api.get(f"{run.write_path}?{query}").json()
        return [line["n"] for line in answer["lines"]], answer["has_more"]

    assert page("") == (list(range(1000)), True)
    assert page("from=5&limit=10000") == (list(range(5, 10_005)), True)
    assert page("from=-2") == ([11_998, 11_999], False)
    assert page("from=99999") == ([], False)


def test_a_long_line_is_split_between_characters_and_raw_joins_it(api, run):
    text = "€" * 50_000 + "\nshort\n"
    assert post_text(run, text).json() == {"first_line": 0, "last_line": 3}
    parts = api.get(run.write_path).json()["lines"]
    assert [part.get("continued") for part in parts] == [None, True, True, None]
    assert max(len(part["text"].encode()) for part in parts) == 65_535
    raw = api.get(f"{run.write_path}/raw")
    assert (raw.text, raw.headers["Content-Type"]) == (text, "text/plain; charset=utf-8")


@pytest.mark.parametrize(
    ("encoding", "declared"),
    [("utf-8-sig", ""), ("utf-16", ""), ("utf-16-le", ""), ("cp1252", "; charset=windows-1252")],
)
def test_text_as_people_save_it_reads_like_clean_text(api, run, encoding, declared):
    post_text(run, "café €\r\n\r\n1%\r2%\r\nlast".encode(encoding), f"text/plain{declared}")
    assert api.get(f"{run.write_path}/raw").text == "café €\n\n1%\r2%\nlast\n"


def test_text_in_an_unnamed_code_page_is_refused_with_the_remedy(run):
    detail = post_text(run, "ok\ncafé\n".encode("cp1252")).json()["detail"]
    assert "byte 0xe9 on line 2" in detail and "charset=" in detail


def test_plain_text_is_not_bound_by_the_batch_limit(api, run):
    run.write(*"x" * 10_001, status=413)
    assert post_text(run, "x\n" * 100_000).json()["last_line"] == 99_999


def test_a_lapsed_lease_interrupts_the_log(api):
    run = LoggedRun(api, lease_seconds=1)
    run.write("a")
    assert list(run.follow())[-1].json == {"final_line": 0, "status": "interrupted"}
    assert api.get(run.home).json()["exit_code"] is None
    api.send_json(f"{run.home}/heartbeat", status=409)


ULID = "01JY50DG4S5SJC48W0MVV8R3H2"


@pytest.mark.parametrize(
    ("task", "run_id", "query", "location"),
    [
        ("a b", ULID, "", "path.taskName"),
        ("a%0A", ULID, "", "path.taskName"),
        ("a" * 101, ULID, "", "path.taskName"),
        ("a", ULID[1:], "", "path.runId"),
        ("a", ULID.replace("J", "I"), "", "path.runId"),
        ("a", ULID, "from=x", "query.from"),
        ("a", ULID, f"from={2**63}", "query.from"),
        ("a", ULID, "replay_limit=0", "query.replay_limit"),
        ("a", ULID, "replay_limit=50001", "query.replay_limit"),
    ],
)
def test_bad_input_is_a_problem_with_its_location(api, task, run_id, query, location):
    answer = api.get(f"/api/tasks/{task}/runs/{run_id}/log/stream?{query}")
    assert answer.headers["Content-Type"] == "application/problem+json"
    problem = answer.json()
    assert (problem["status"], problem["title"], problem["type"]) == (
        400,
        "Bad Request",
        "about:blank",
    )
    assert [error["location"] for error in problem["errors"]] == [location]


def test_a_bad_line_is_located_and_the_bounds_themselves_pass(api, run):
    problem = api.send_json(run.write_path, {"lines": [{"text": ""}, {"text": 1}]}, 400)
    assert problem["errors"][0]["location"] == "body.lines[1].text"
    assert (
        api.follow(f"/api/tasks/{'a' * 100}/runs/{ULID}/log/stream?replay_limit=50000").status
        == 404
    )


def test_an_id_ahead_of_a_live_log_waits_as_from_does(api):
    log = LoggedRun(api)
    log.write("0")
    streams = [log.follow("5"), log.follow(**{"from": 6})]
    log.write(*"1234567")
    log.finish()
    by_id, by_from = ([frame.raw for frame in stream] for stream in streams)
    assert by_id == by_from and [raw.split()[1] for raw in by_id] == ["6", "7", "8"]


def test_a_body_of_over_a_million_lines_is_refused(api):
    log = LoggedRun(api)
    answer = api.post(log.write_path, content="\n" * 1_000_000 + "x")
    assert answer.status_code == 413 and "1,000,000 lines" in answer.text
