"""What the agent sends, when it sends it again, and what its errors give away."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from arbiter.agents.agent import Run
from arbiter.agents.openai import OpenAI
from tests.support.model import HELLO, ask, chunk, data, outcome_of, response
from tests.support.waiting import until

#: Promises more than is sent, so the end of the body is a broken connection.
TOO_LONG = ["Content-Length: 9999"]


def refusal(status, message="busy", *headers):
    body = json.dumps({"error": {"message": message}})
    return response(body, status, "application/json", headers)


@pytest.mark.parametrize(
    ("base", "path"),
    [
        ("", "/chat/completions"),
        ("/v1?api-version=1", "/v1/chat/completions?api-version=1"),
        ("/a%2Fb/?x=%2F&y=/#z", "/a%2Fb/chat/completions?x=%2F&y=/"),
    ],
)
def test_the_path_goes_before_the_query(endpoint, base, path):
    assert ask(endpoint, HELLO, path=base).text == "Hello"
    assert endpoint.requests[0].path == path


def test_a_header_replaces_ours_in_any_letter_case(endpoint, monkeypatch):
    monkeypatch.setenv("KEY", "sk-secret")
    monkeypatch.setenv("OTHER", "Basic abc\n")
    ask(endpoint, HELLO, api_key_env="KEY", headers_env={"authorization": "OTHER"})
    assert endpoint.requests[0].headers.get_all("Authorization") == ["Basic abc"]


@pytest.mark.parametrize(
    ("value", "sent", "ending"),
    [
        ("s3cret+/=", refusal(401, "bad s3cret+/=!"), "401: bad [key]!"),
        ("s3cret+/=", data({"error": "bad s3cret+/="}), "bad [key]"),
        ("Token s3cret", refusal(401, "bad s3cret"), "401: bad [key]"),
        ('s3"cret', response(json.dumps({"got": 's3"cret'}), 401), '{"got": "[key]"}'),
        ("s3cret" * 20, response("x" * 950 + "s3cret" * 20, 401), "x[key]"),
        ("1", refusal(401, "no team 1"), "401: no team [key]"),
    ],
    ids=["status", "stream", "scheme", "escaped", "at the limit", "short"],
)
def test_a_headers_value_is_kept_out_of_errors(endpoint, monkeypatch, value, sent, ending):
    monkeypatch.setenv("KEY", value)
    assert ask(endpoint, sent, headers_env={"api-key": "KEY"}).error.endswith(ending)


@pytest.mark.parametrize("value", ["", "s3cret\nmore", "s3cret…"])
def test_a_variable_that_cannot_be_sent_is_named_and_not_quoted(endpoint, monkeypatch, value):
    monkeypatch.setenv("KEY", value)
    error = ask(endpoint, HELLO, headers_env={"api-key": "KEY"}).error
    assert "KEY" in error and "s3cret" not in error and endpoint.requests == []


@pytest.mark.parametrize("status", [400, 422])
@pytest.mark.parametrize("message", ["stream_options is unknown", "Extra inputs"])
def test_it_asks_again_without_stream_options(endpoint, status, message):
    outcome = ask(endpoint, refusal(status, message), refusal(503), HELLO)
    first, second, third = (request.json for request in endpoint.requests)
    assert first.pop("stream_options") and first == second == third
    assert (outcome.text, outcome.error, len(outcome.waits)) == ("Hello", None, 1)


@pytest.mark.parametrize(("status", "requests"), [(400, 2), (422, 2), (401, 1), (404, 1), (307, 1)])
def test_a_lasting_refusal_fails_without_a_wait(endpoint, status, requests):
    outcome = ask(endpoint, refusal(status, "no"))
    assert outcome.error == f"the model answered HTTP {status}: no"
    assert (len(endpoint.requests), outcome.waits) == (requests, [])


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ('[{"error": {"code": 403, "message": "no"}}]', "no"),
        ('{"object": "error", "message": "no"}', "no"),
        ('{"detail": [{"loc": ["seed"], "msg": "no"}]}', '{"loc": ["seed"], "msg": "no"}'),
        ("<h1>\n  No\n</h1>", "<h1> No </h1>"),
        ("", "Status"),
    ],
)
def test_a_refusal_is_quoted(endpoint, body, said):
    assert ask(endpoint, response(body, 403)).error == f"the model answered HTTP 403: {said}"


@pytest.mark.parametrize(
    "fault",
    [
        *(refusal(status) for status in (408, 429, 500, 502, 503, 529)),
        response("bus", 503, headers=TOO_LONG),
        b"",
        chunk({"role": "assistant", "content": ""}),
        response(chunk({"tool_calls": [{"id": "lost"}]}), headers=TOO_LONG),
        data({"error": {"code": 429, "message": "busy"}}),
        'event: error\ndata: {"error": {"code": "503", "message": "busy"}}\n\n',
    ],
    ids=range(12),
)
def test_a_temporary_fault_before_any_output_is_retried(endpoint, fault):
    outcome = ask(endpoint, fault, fault, HELLO)
    assert (outcome.items, outcome.error, len(outcome.waits)) == (["Hello"], None, 2)


@pytest.mark.parametrize("delta", [{"content": "Hel"}, {"reasoning": "Hm"}])
@pytest.mark.parametrize("fault", ["", data({"error": {"code": 503}})])
def test_nothing_is_retried_after_output(endpoint, delta, fault):
    outcome = ask(endpoint, response(chunk(delta) + fault, headers=TOO_LONG), HELLO)
    assert outcome.error and len(outcome.items) == len(endpoint.requests) == 1


def test_a_connection_that_breaks_after_the_finish_reason_loses_nothing(endpoint):
    outcome = ask(endpoint, response(chunk({"content": "Hello"}, "stop"), headers=TOO_LONG))
    assert (outcome.items, outcome.error) == (["Hello"], None)


def test_retries_are_few_and_ever_further_apart(endpoint):
    outcome = ask(endpoint, refusal(503))
    assert outcome.error == "the model answered HTTP 503: busy" and len(endpoint.requests) == 4
    assert outcome.waits == pytest.approx([0.5, 1, 2], rel=0.25)


def test_a_refused_connection_is_retried():
    with socket.socket() as unlistened:
        unlistened.bind(("127.0.0.1", 0))
        outcome = outcome_of(OpenAI(f"http://127.0.0.1:{unlistened.getsockname()[1]}", "m"))
    assert "cannot be reached" in outcome.error and len(outcome.waits) == 3


@pytest.mark.parametrize(("header", "wait"), [("Retry-After: 7", 7), ("retry-after-ms: 20", 0.02)])
def test_retry_after_sets_the_wait(endpoint, header, wait):
    outcome = ask(endpoint, refusal(429, "busy", header), HELLO)
    assert (outcome.text, outcome.waits) == ("Hello", [wait])


def test_a_wait_that_is_too_long_fails_at_once(endpoint):
    outcome = ask(endpoint, refusal(429, "busy", "Retry-After: 3600"), HELLO)
    assert outcome.error.endswith("busy (it asks for a wait of 3600 s)") and outcome.waits == []


def test_cancel_ends_the_wait_of_a_thread(endpoint):
    endpoint.requests.clear()
    endpoint.answer = lambda *_: (429, {"Retry-After": "30"})
    run = Run("Hi", "r", "default", threading.Event())
    with ThreadPoolExecutor() as pool:
        items = pool.submit(list, OpenAI(endpoint.url, "m")(run))
        until(lambda: endpoint.requests)
        run.cancelled.set()
        assert items.result(10) == [] and len(endpoint.requests) == 1


def test_a_network_in_no_proxy_does_not_stop_the_agent(endpoint, monkeypatch):
    monkeypatch.setenv("no_proxy", "fd00::/64, 127.0.0.0/8")
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    assert ask(endpoint, HELLO).text == "Hello"
