"""The agent, against a local server whose chunks the provider's own client accepts."""

import contextlib
import json
import threading
import time
from unittest.mock import ANY

import pytest

from tests.support.model import chunk
from tests.support.receiver import Receiver
from tests.support.server import Server
from tests.support.sse import text_of

HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
USAGE = {"prompt_tokens": 3, "completion_tokens": 5, "total_tokens": 8}
hung_up, was_busy = threading.Event(), threading.Event()


def call(**function):
    named = {"id": "call_1", "type": "function"} if "name" in function else {}
    return chunk({"tool_calls": [{"index": 0, "function": function} | named]})


def model(request, sock):
    def send(*parts):
        for part in parts:
            sock.sendall(b"%x\r\n%s\r\n" % (len(part.encode()), part.encode()))

    script = request.json["messages"][-1]["content"]
    if script == "status":
        error = json.dumps({"error": {"message": "Incorrect API key: sk-secret"}})
        return sock.sendall(b"HTTP/1.1 401 No\r\n\r\n" + error.encode())
    if script == "busy once" and not was_busy.is_set():
        was_busy.set()
        return 429, {"retry-after-ms": "100"}
    sock.sendall(HEAD)
    send(
        chunk({"role": "assistant", "content": ""}),
        chunk({"content": "So "}),
        chunk({"content": "far"}),
    )
    if script == "whole":
        send(call(name="fetch", arguments=""), call(arguments='{"a"'), call(arguments=":1}"))
        send(chunk({}, "tool_calls"), chunk(usage=USAGE), "data: [DONE]\n\n", "")
    elif script.startswith("finish "):
        send(chunk({"reasoning_content": "Hm"}, script.split()[1]), "data: [DONE]\n\n", "")
    elif script == "busy once":
        send("data: [DONE]\n\n", "")
    elif script == "error":
        send('data: {"error": {"message": "overloaded"}}\n\n')
    elif script in ("early end", "nonsense"):
        send("" if script == "early end" else "data: <html>\n\n")
    elif script == "comments":
        for _ in range(100):
            send(": processing\n\n")
            time.sleep(0.1)
    elif script in ("stall", "wait"):
        sock.recv(1)
        if script == "wait":
            hung_up.set()
    return None


@pytest.fixture(scope="module")
def upstream():
    with Receiver(model) as receiver:
        yield receiver


@pytest.fixture(scope="module")
def api(cluster, upstream, tmp_path_factory):
    table = f'kind = "openai"\nbase_url = "{upstream.url}/v1/"\nmodel = "m"\napi_key_env = "KEY"\n'
    path = tmp_path_factory.mktemp("agents") / "agents.toml"
    path.write_text(
        f'[agents.index]\n{table}system = "Be brief"\n[agents.hasty]\n{table}timeout_seconds = 1\n'
        f'[agents.azure]\nkind = "openai"\nbase_url = "{upstream.url}?api-version=1"\nmodel = "m"\n'
        'headers_env = {api-key = "KEY"}\noptions = {temperature = 0.2, reasoning.effort = "low"}'
    )
    server = Server(cluster.new_database(), ARBITER_AGENTS=path, KEY="sk-secret")
    with contextlib.closing(server):
        yield server.start().api()


def test_it_sends_and_understands_what_the_providers_client_does(api, upstream):
    import openai

    frames = list(api.orchestrate("whole"))
    ours = upstream.requests[-1]
    client = openai.OpenAI(base_url=f"{upstream.url}/v1", api_key="sk-secret")
    asked = {"messages": ours.json["messages"], "stream_options": {"include_usage": True}}
    with client, client.chat.completions.stream(model="m", **asked) as stream:
        final = stream.get_final_completion()
    theirs, message = upstream.requests[-1], final.choices[0].message
    assert (ours.path, ours.json) == (theirs.path, theirs.json)
    assert ours.headers["Authorization"] == theirs.headers["Authorization"]
    assert ours.json["messages"][0] == {"role": "system", "content": "Be brief"}
    events, [tool] = {frame.event: frame.json for frame in frames}, message.tool_calls
    assert text_of(frames) == message.content == "So far" and events["done"]["ok"]
    assert events["tool_call"] == {
        "kind": "fetch",
        "id": tool.id,
        "arguments": tool.function.arguments,
    }
    assert events["token_usage"] == final.usage.model_dump(exclude_none=True)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("status", "HTTP 401: Incorrect API key: [key]"),
        ("error", "in mid-answer: overloaded"),
        ("cut", "was cut"),
        ("early end", "cut before the answer was complete"),
        ("nonsense", "not a chat completion chunk"),
        ("stall", "stalled"),
        ("comments", "stalled"),
    ],
)
def test_a_fault_fails_the_run_clearly_and_keeps_the_text(api, script, cause):
    done = list(api.orchestrate(script, "hasty"))[-1].json
    assert done["ok"] is False and cause in done["error"]
    assert done["content"] == ("" if script == "status" else "So far")


def test_cancel_closes_the_upstream_connection(api):
    request_id = api.orchestrate("wait").take(3)[0].json["request_id"]
    api.send_json(f"/v1/requests/{request_id}/cancel", status=200)
    assert hung_up.wait(10)


@pytest.mark.parametrize(
    ("reason", "members"),
    [
        ("stop", {"ok": True}),
        ("length", {"ok": True, "finish_reason": "length"}),
        ("content_filter", {"ok": True, "finish_reason": "content_filter"}),
        ("error", {"ok": False, "error": ANY}),
    ],
)
def test_done_says_how_the_answer_ended(api, reason, members):
    frames = list(api.orchestrate(f"finish {reason}"))
    always = {"content": "So far", "duration_ms": ANY, "request_id": ANY}
    assert frames[-1].json == always | members
    assert [frame.json for frame in frames if frame.event == "reasoning"] == [{"delta": "Hm"}]


def test_the_files_query_headers_and_options_are_sent_again_after_a_429(api, upstream):
    done = list(api.orchestrate("busy once", "azure"))[-1].json
    first, second = (each for each in upstream.requests if b"busy once" in each.body)
    assert (done["ok"], done["content"]) == (True, "So far")
    assert second.at - first.at >= 0.1 and first.body == second.body
    assert second.path == "/chat/completions?api-version=1"
    assert (second.headers["api-key"], second.headers["Authorization"]) == ("sk-secret", None)
    assert (second.json["temperature"], second.json["reasoning"]) == (0.2, {"effort": "low"})
