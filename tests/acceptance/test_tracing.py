"""Traces, with the real SDK and the instrumentation of Flask, httpx and psycopg2."""

import json
import secrets
import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.api.chats.talking import said
from tests.support.dialects import task_event
from tests.support.model import DONE, chunk, response
from tests.support.receiver import Receiver
from tests.support.server import environment
from tests.support.waiting import until

APP, SECRET = "tests.support.traced_app:app", "confidential"
AGENTS = ("greenlet", "thread", "async")


def answer(request, sock):
    if request.path == "/hook":
        return 500 if request.headers["X-AgentRail-Delivery-Attempt"] == "1" else 200
    return sock.sendall(response(chunk({"content": SECRET}) * 20 + chunk({}, "stop") + DONE))


def traceparent(trace_id):
    return {"traceparent": f"00-{trace_id}-{'1' * 16}-01"}


def paths(spans, trace_id):
    """Count a trace's spans, each named by its ancestors and itself."""
    own = {s["context"]["span_id"]: s for s in spans if s["context"]["trace_id"][2:] == trace_id}

    def path(span):
        outcome = span["attributes"].get("arbiter.outcome") or span["attributes"].get("error.type")
        name = span["name"] + (f" ({outcome})" if outcome else "")
        return f"{path(own[span['parent_id']])} > {name}" if span["parent_id"] in own else name

    return Counter(map(path, own.values()))


def test_a_request_its_run_and_its_model_calls_are_one_trace(serve, tmp_path):
    (hold := tmp_path / "hold").touch()
    settings = {"ARBITER_WEBHOOK_ALLOW_PRIVATE": "true", "ARBITER_WEBHOOK_BACKOFF_SECONDS": 0.01}
    with Receiver(answer) as model:
        server = serve(app=APP, SPANS=(file := tmp_path / "spans"), MODEL=model.url, **settings)
        api, traces = server.api("default"), {agent: secrets.token_hex(16) for agent in AGENTS}
        homes = [
            "/v1/requests/" + api.post(f"/go/{agent}", content=SECRET, headers=traceparent(id)).text
            for agent, id in traces.items()
        ]
        for home in homes:
            with api.follow(f"{home}/events") as events:
                next(each for each in events if each.event == "run.step")
        server.stop(signal.SIGINT)
        hold.unlink()
        server.start()
        for home in homes:
            until(lambda home=home: api.get(home).json()["request"]["waiting_for"])
            api.send_json(f"{home}/answers", {"name": "go", "value": SECRET}, 200)
            list(api.follow(f"{home}/events"))

        def chat(trace_id):  # Posts that arrive together are stored by one of them.
            body = {"id": trace_id, "messages": [said(SECRET)]}
            list(api.follow("/chat", None, "POST", body, traceparent(trace_id)))

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(chat, chats := [secrets.token_hex(16) for _ in range(8)]))
        hook = {"url": f"{model.url}/hook", "eventTypes": ["task.updated"], "secret": SECRET * 2}
        api.send_json("/task-webhook-subscriptions", hook)
        api.send_json("/task-events", task_event())
        until(lambda: [each.path for each in model.requests].count("/hook") == 2)
        assert server.stop() == 0

    spans = list(map(json.loads, file.read_text().splitlines()))
    for agent, trace_id in traces.items():
        attempt = f"POST /go/<agent> > attempt {agent}"
        stopped, failed = f"{attempt} (stopped)", f"{attempt} (failed)"
        assert paths(spans, trace_id) == Counter(
            [
                "POST /go/<agent>",
                *(stopped + rest for rest in ("", " > step think", " > step think > POST")),
                f"{attempt} (paused)",
                *(failed + rest for rest in ("", " > publish", " > step refuse (ValueError)")),
                *(f"{failed} > attempt model (completed){rest}" for rest in ("", " > POST")),
            ]
        )
    for trace_id in chats:
        attempt = "POST /chat > attempt model (completed)"
        assert paths(spans, trace_id) == Counter(["POST /chat", attempt, f"{attempt} > POST"])
    hooks = [each.headers["traceparent"][3:35] for each in model.requests if each.path == "/hook"]
    assert [list(paths(spans, id)) for id in hooks] == [
        ["webhook (retrying)"],
        ["webhook (delivered)"],
    ]
    # Neither a poll nor an event has a span.
    assert not [span for span in spans if "db.system" in span["attributes"]]
    assert SECRET not in file.read_text() and "Failed to detach" not in server.log


def test_a_run_that_no_request_starts_is_one_trace_too(database, tmp_path):
    script = """
import time
from tests.support.traced_app import arbiter
run = arbiter.start("greenlet", "hi")
while not arbiter.result(run, 0).waiting_for: time.sleep(0.02)
arbiter.answer(run, "go", 1)
arbiter.result(run)
"""
    with Receiver(answer) as model:
        env = environment(DATABASE_URL=database, SPANS=tmp_path / "spans", MODEL=model.url)
        subprocess.run([sys.executable, "-c", script], env=env, check=True, timeout=60)
    spans = list(map(json.loads, (tmp_path / "spans").read_text().splitlines()))
    [trace_id] = {span["context"]["trace_id"][2:] for span in spans}
    expected = {f"start greenlet > attempt greenlet ({how})" for how in ("paused", "failed")}
    assert expected < set(paths(spans, trace_id))
