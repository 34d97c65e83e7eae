import os
import signal
import subprocess
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.support.postgres import sql
from tests.support.sse import parse, text_of
from tests.support.waiting import until

STREAM = "/v1/notifications/stream"


def schedule(api, phrase="in 1 second", message="hello there", **more):
    body = {"schedule": phrase, "message": message} | more
    return api.send_json("/v1/schedules", body)["scheduled_task"]


def current(api, task):
    return api.get(f"/v1/schedules/{task['id']}").json()["scheduled_task"]


def listen(api, last_id=None):
    stream = api.follow(STREAM, last_id)
    stream.opening = stream.one()
    return stream


def test_the_contracts_curl_lines_show_a_run_from_start_to_end(server, api):
    auth = f'-H "Authorization: Bearer {api.key}"'
    with subprocess.Popen(
        f"exec curl -N {auth} {server.url}{STREAM}", shell=True, stdout=-1
    ) as curl:
        frames = parse(curl.stdout)
        assert next(frames).raw.endswith('event: open\ndata: {"ok":true}')
        task = schedule(api)
        started, completed = next(frames), next(frames)
        curl.kill()
    since = f'curl {auth} "{server.url}/v1/runs?since={started.json["started_at"]}"'
    [run] = api.get("/v1/runs").json()["runs"]
    assert run["request_id"].encode() in subprocess.check_output(since, shell=True)
    same = {"task_id": task["id"], "run_id": run["id"], "agent_id": "index"}
    same["started_at"] = run["started_at"]
    assert started.event == completed.event == "notification"
    assert started.json == same | {"kind": "run.started", "status": "running", "completed_at": 0}
    ended = {"completed_at": run["completed_at"], "result_summary": "hello there"}
    assert completed.json == same | ended | {"kind": "run.completed", "status": "succeeded"}
    assert text_of(api.follow(f"/v1/requests/{run['request_id']}/events")) == "hello there"
    assert api.get(f"/v1/runs/{run['id']}").json() == {"run": run}
    assert api.get(f"/v1/runs?since={run['completed_at'] + 1}").json()["runs"] == []
    after = current(api, task)
    assert (after["status"], after["run_count"], after["last_run_id"]) == (
        "completed",
        1,
        run["id"],
    )
    api.send_json(f"/v1/schedules/{task['id']}", {"status": "active"}, 409, "PATCH")


def test_a_new_connection_gets_nothing_old_and_an_id_resumes_or_says_gap(api):
    with listen(api) as first:
        schedule(api, message="\0" + "€" * 2000)
        seen = first.take(2)
    assert seen[1].json["result_summary"] == "\0" + "€" * 1365
    with listen(api, first.opening.id) as resumed:
        assert (resumed.opening.json, resumed.take(2)) == ({"ok": True}, seen)
    for last, replayed in [(1, seen[1:]), (99, seen)]:
        with api.follow(STREAM, last=last) as latest:
            assert (latest.one().json, latest.take(len(replayed))) == ({"ok": True}, replayed)
    streams = [listen(api), listen(api, "99"), listen(api, "abc")]
    assert [stream.opening.json.get("gap") for stream in streams] == [None, True, True]
    task = schedule(api)
    assert [stream.one().json["task_id"] for stream in streams] == [task["id"]] * 3


def test_catching_up_with_since_gets_200_runs_unless_a_limit_is_given(server, api):
    missed = """INSERT INTO arbiter.scheduled_runs (tenant, task_id, agent_id, request_id, status,
                    started_at, completed_at, result_summary, error_message)
                SELECT %s, 0, 'index', gen_random_uuid(), 'succeeded', now(), now(), '""', '""'
                FROM generate_series(1, %s)"""

    def listed(**params):
        page = api.get("/v1/runs", params=params).json()
        return len(page["runs"]), page["has_more"]

    sql(server.database, missed, [api.tenant, 105])
    assert listed(since=1) == listed(since=0) == (105, False)
    assert listed() == listed(since=1, limit=100) == (100, True)
    sql(server.database, missed, [api.tenant, 100])
    assert listed(since=1) == (200, True)


@pytest.mark.parametrize(
    ("given", "zone"),
    [("utc", "UTC"), ("AMERICA/new_york", "America/New_York"), ("etc/gmt+5", "Etc/GMT+5")],
)
def test_a_zone_in_any_letter_case_is_stored_under_its_proper_name(api, given, zone):
    body = {"schedule": "on 2130-06-01", "message": "m", "timezone": given}
    created = api.send_json("/v1/schedules", body)
    assert created["normalized"] == f"once at 2130-06-01 09:00:00 {zone}"
    task = current(api, created["scheduled_task"])
    assert task["timezone"] == zone
    assert task["next_fire_at"] == datetime(2130, 6, 1, 9, tzinfo=ZoneInfo(zone)).timestamp()


def test_the_failure_modes(server, api):
    assert server.client().get(STREAM).status_code == 401
    wrong = api.post(STREAM)
    assert (wrong.status_code, wrong.json()) == (405, {"error": "method not allowed"})
    for body, named in [({"schedule": "soon"}, "in 5 seconds"), ({"timezone": "../x"}, "timezone")]:
        body = {"schedule": "hourly", "message": ""} | body
        assert named in api.send_json("/v1/schedules", body, 400)["error"]
    home, stranger = f"/v1/schedules/{schedule(api, 'hourly')['id']}", server.api()
    for answer in (stranger.get(home), stranger.get(f"{home}/runs"), stranger.delete(home)):
        assert answer.status_code == 404
    assert api.get(f"/v1/runs/{10**30}").status_code == 404
    assert server.api(api.tenant, scopes=["events:write"]).delete(home).status_code == 403


def test_a_server_in_mid_shutdown_answers_503(serve):
    server = serve(flags=["--keep-alive", "30"])
    api = server.api()
    with api.socket("/healthz") as kept, listen(api) as stream:
        until(lambda: b"ok" in kept.recv(1000))
        server.process.terminate()
        list(stream)
        kept.sendall(
            f"GET {STREAM} HTTP/1.1\r\nHost: x\r\nAuthorization: {api.key}\r\n\r\n".encode()
        )
        assert kept.recv(1000).startswith(b"HTTP/1.1 503")


@pytest.mark.parametrize("how", ["raise", "missing", "cancel", "delete", "kill"])
def test_every_kind_of_failure_is_announced(serve, server, how):
    server = serve() if how == "kill" else server
    api = server.api()
    stream = listen(api)
    agent = {"raise": "broken", "missing": "nobody"}.get(how, "waiter")
    task = schedule(api, "every 1 second", "raise", agent=agent)
    started = stream.one()
    request = "/v1/requests/" + api.get("/v1/runs").json()["runs"][-1]["request_id"]
    if how == "kill":
        os.kill(pid := server.worker_pids[0], signal.SIGKILL)
        until(lambda: pid not in server.worker_pids)
        api = server.client(api.key)  # Its connections went with the worker.
        stream = listen(api, started.id)
    elif how in ("cancel", "delete"):
        assert (
            api.post(f"{request}/cancel") if how == "cancel" else api.delete(request)
        ).is_success
    failed = stream.one().json
    cause = {"raise": "rate limit", "missing": "not found", "kill": "interrupted"}.get(how, how)
    assert cause in failed.pop("error_message") and failed["completed_at"] >= failed["started_at"]
    assert failed | {"completed_at": 0} == started.json | {"kind": "run.failed", "status": "failed"}
    assert current(api, task)["status"] == ("paused" if how == "missing" else "active")
    assert api.delete(f"/v1/schedules/{task['id']}").status_code == 204


def test_a_firing_is_left_to_the_worker_that_has_its_agent(serve):
    api, _ = serve(app="wsgi:app").api(), serve()
    stream = listen(api)
    for _ in range(10):
        schedule(api, message="1", agent="counter")
        time.sleep(0.07)  # Each worker's poll comes first for some of them.
    assert {frame.json["kind"] for frame in stream.take(20)} == {"run.started", "run.completed"}


@pytest.mark.slow
def test_a_schedule_does_not_overlap_itself_and_pauses(api):
    with listen(api) as stream:
        task = schedule(api, "every 1 second", "30", agent="counter")
        assert [f.json["kind"] for f in stream.take(3)] == [
            "run.started",
            "run.completed",
            "run.started",
        ]
        api.send_json(f"/v1/schedules/{task['id']}", {"status": "paused"}, 200, "PATCH")
        assert stream.one().json["kind"] == "run.completed"
        time.sleep(1)
        assert len(api.get(f"/v1/schedules/{task['id']}/runs").json()["runs"]) == 2
        api.send_json(f"/v1/schedules/{task['id']}", {"status": "active"}, 200, "PATCH")
        assert stream.one().json["kind"] == "run.started"
    api.delete(f"/v1/schedules/{task['id']}")


def test_after_downtime_it_fires_once(server, api):
    key = {"Idempotency-Key": "k"}
    for _ in range(2):
        api.send_json(
            "/v1/schedules", {"schedule": "every 10 minutes", "message": "m"}, headers=key
        )
    [task] = api.get("/v1/schedules").json()["scheduled_tasks"]
    with listen(api) as stream:
        missed = "UPDATE arbiter.scheduled_tasks SET next_fire_at = next_fire_at - '72 h'::interval"
        sql(server.database, f"{missed} WHERE id = %s", [task["id"]])
        stream.take(2)
    after = current(api, task)
    assert (after["run_count"], after["next_fire_at"]) == (1, task["next_fire_at"])


@pytest.mark.long
def test_200_schedules_due_together_on_two_servers_each_fire_once(serve, database):
    first, second = serve(2), serve(2)
    api, stranger = first.api(), second.api()
    tasks = {schedule(api, "in 1 hour")["id"] for _ in range(200)}
    stream, strangers = listen(second.client(api.key)), listen(stranger)
    sql(database, "UPDATE arbiter.scheduled_tasks SET next_fire_at = now() + '0.5 s'")
    kinds = {task_id: [] for task_id in tasks}
    for frame in stream.take(400):
        kinds[frame.json["task_id"]].append(frame.json["kind"])
    assert list(kinds.values()) == [["run.started", "run.completed"]] * 200

    caught_up, page = [], {"has_more": True}
    while page["has_more"]:
        before = {"before": caught_up[-1]["id"]} if caught_up else {}
        page = api.get("/v1/runs", params={"since": 1, "limit": 70} | before).json()
        caught_up += page["runs"]
    assert sorted(run["task_id"] for run in caught_up) == sorted(tasks)
    own = schedule(stranger)
    assert strangers.one().json["task_id"] == own["id"]


def test_a_worker_at_its_limit_claims_nothing(serve):
    full = serve(ARBITER_MAX_AGENT_RUNS=0).api()
    task = schedule(full)
    time.sleep(2)
    assert current(full, task)["run_count"] == 0
    serve()
    until(lambda: current(full, task)["run_count"] == 1)
