"""What endpoints send with status 200, and what the run makes of it."""

import json
from itertools import pairwise
from unittest import mock

import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter.agents.openai import OpenAI
from arbiter.formats.output import Event
from tests.support.model import DONE, ask, chunk, data, outcome_of, response

HALF = chunk({"content": "Half an ans"})
STOP = chunk({}, "stop")
ERROR = {"message": "out of memory"}


def choice(**members):
    return data({"choices": [{"index": 0, "delta": {}} | members]})


def thought(text):
    return Event("reasoning", {"delta": text})


@pytest.mark.parametrize(
    ("ending", "reason"),
    [
        *((chunk({}, word), None) for word in ("stop", "STOP", "tool_calls", "function_call")),
        *((chunk({}, word), None) for word in ("eos", "eos_token", "end_turn", "endTurn")),
        *((chunk({}, word) + DONE, None) for word in (None, "", "null")),
        *((chunk({}, word), "length") for word in ("length", "MAX_TOKENS", "model_length")),
        *((chunk({}, word), "content_filter") for word in ("content_filter", "SAFETY")),
        (chunk({}, "content_filter: RECITATION"), "content_filter"),
        (chunk({}, "length") + STOP + DONE, "length"),
        (choice(finish_reason="stop", native_finish_reason="MAX_TOKENS"), "length"),
        (choice(finish_reason="stop", native_finish_reason="a_new_word"), None),
        (choice(finish_reason="stop", error=None) + data({"error": {}}), None),
        (choice(finish_reason="stop", message={"content": "Half an ans"}), None),
        ("event: ping\ndata: ping\n\n: comment\n\ndata:\n\nid: 1\nretry: 5\n\n" + DONE, None),
        (STOP + 'data: {"usage": {"tot', None),
        (DONE + "data: nonsense\n\n", None),
    ],
)
def test_an_answer_that_ends_well_says_whether_it_was_cut_short(endpoint, ending, reason):
    outcome = ask(endpoint, HALF + ending)
    assert (outcome.error, outcome.items) == (None, ["Half an ans"])
    assert outcome.done == ({"finish_reason": reason} if reason else {})


@pytest.mark.parametrize(
    "word", ["error", "ERROR", "abort", "insufficient_system_resource", "OTHER", "never_seen", 7]
)
def test_any_other_finish_reason_fails_the_run_and_keeps_the_text(endpoint, word):
    outcome = ask(endpoint, HALF + chunk({"content": "w"}, word) + STOP + DONE)
    assert outcome.text == "Half an answ" and f"finish reason is {word!r}" in outcome.error


@pytest.mark.parametrize("word", ["network_error", "MALFORMED_FUNCTION_CALL"])
def test_a_gateways_stop_does_not_hide_the_providers_failure(endpoint, word):
    assert word in ask(endpoint, choice(finish_reason="stop", native_finish_reason=word)).error


@pytest.mark.parametrize("before", ["", HALF, HALF + STOP], ids=["first", "midway", "last"])
@pytest.mark.parametrize(
    "error",
    [
        data({"error": ERROR}),
        data({"error": "out of memory"}),
        data({"error": True} | ERROR),
        data([{"error": ERROR}]),
        data({"object": "error", "code": 400} | ERROR),
        data({"type": "error"} | ERROR),
        data({"detail": "out of memory"}),
        data({"choices": [], "x_groq": {"error": "out of memory"}}),
        data({"choices": None, "base_resp": {"status_code": 1013, "status_msg": "out of memory"}}),
        chunk({}, "error", error=ERROR),
        chunk({"error": ERROR}),
        choice(error=ERROR),
        choice(error=ERROR, finish_reason="error"),
        f"error: {json.dumps(ERROR)}\n\n",
        "error: out of memory\n\n",
        "event: error\n" + data(ERROR),
        "event: error\n" + data({"error": ERROR}),
        "data: out of memory\nevent: error\n\n",
        json.dumps({"error": ERROR}) + "\n",
        json.dumps([{"error": ERROR}], indent=2) + "\n\n",
    ],
)
def test_an_error_in_any_form_fails_the_run_with_its_words(endpoint, before, error):
    for body in (before + error + DONE, before + error.rstrip()):
        outcome = ask(endpoint, body)
        assert outcome.error == "the model failed in mid-answer: out of memory"
        assert outcome.text == ("Half an ans" if before else "")


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (HALF + "event: error\n\n" + DONE, "it gave no reason"),
        (HALF + 'data: {"choices": [{"del', "cut before the answer was complete"),
        (HALF + chunk({}, ""), "cut before the answer was complete"),
        (data({"choices": ["text"]}) + DONE, "not a chat completion chunk"),
        (data(None) + DONE, "not a chat completion chunk"),
        ("data: " + "[" * 100_000 + "\n\n", "not a chat completion chunk"),
        (data({"error": {"message": "Failed", "metadata": {"raw": "busy"}}}), "Failed: busy"),
        (response("<html>\n<p>Log in</p>", content_type="text/html"), "check base_url"),
        (response('{"models": []}', content_type="application/json"), "check base_url"),
        (response(json.dumps({"error": ERROR}), content_type="application/json"), "out of memory"),
    ],
    ids=range(10),
)
def test_what_is_no_answer_fails_with_its_cause(endpoint, sent, cause):
    assert cause in ask(endpoint, sent).error


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("reason", [None, "length"])
def test_a_completion_that_is_not_streamed_is_an_answer(endpoint, indent, reason):
    call = {"id": "a", "function": {"name": "look", "arguments": "{}"}}
    message = {"content": "Hello", "reasoning_content": "Hm", "tool_calls": [call]}
    whole = {"choices": [{"message": message, "finish_reason": reason}], "usage": {"total": 3}}
    body = "\n \n" + json.dumps(whole, indent=indent)
    outcome = ask(endpoint, response(body, content_type="application/json"))
    assert (outcome.error, outcome.done.get("finish_reason")) == (None, reason)
    assert outcome.items == [
        thought("Hm"),
        "Hello",
        Event("tool_call", {"kind": "look", "id": "a", "arguments": "{}"}),
        Event("token_usage", {"total": 3}),
    ]


TEXT = "é 漢 🙂 \u2028 \u2029 \x85 \ufeff"
STREAM = chunk({"reasoning": "Hm"}) + chunk({"content": TEXT}) + chunk({}, "length")
CHUNKS = [line.removeprefix("data: ") for line in STREAM.split("\n") if line]
SPELLINGS = {
    "plain": STREAM + DONE,
    "byte-order mark": "\ufeff" + STREAM,
    "CRLF": STREAM.replace("\n", "\r\n"),
    "CR": STREAM.replace("\n", "\r"),
    "no last blank line": STREAM[:-1],
    "no last line end": STREAM[:-2],
    "no blank lines": (STREAM + DONE).replace("\n\n", "\n"),
    "no space": STREAM.replace("data: ", "data:"),
    "data on several lines": STREAM.replace(", ", ",\ndata: ").replace("\n", "\r\n"),
    "JSON lines": "\n".join(CHUNKS),
    "JSON array": "[" + ",\r\n".join(CHUNKS) + "]",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_stream_reads_alike_whatever_its_type(endpoint, spelling):
    outcome = ask(endpoint, response(SPELLINGS[spelling], content_type="text/plain"))
    assert (outcome.items, outcome.done) == ([thought("Hm"), TEXT], {"finish_reason": "length"})


def outcome_of_reads(pieces):
    """A socket may join pieces again, so these are handed to httpx as they are."""

    def answer(_transport, _request):
        return httpx.Response(200, content=iter(pieces))

    with mock.patch.object(httpx.HTTPTransport, "handle_request", answer):
        return outcome_of(OpenAI("http://127.0.0.1", "m"))


PARTS = st.sampled_from(
    [
        *SPELLINGS.values(),
        HALF,
        chunk({"tool_calls": [{"id": "a", "function": {"name": "é", "arguments": "{"}}]}),
        chunk(usage={"total": 3}),
        f"error: {TEXT}\r\n",
        "event: error\r",
        ": comment\r",
        "\n",
    ]
).map(str.encode)


@settings(max_examples=60)
@given(st.lists(PARTS | st.binary(max_size=3), min_size=1, max_size=4).map(b"".join), st.data())
def test_the_run_is_the_same_however_the_bytes_are_cut(body, draws):
    cuts = sorted(draws.draw(st.lists(st.integers(0, len(body)), max_size=30)))
    whole = outcome_of_reads([body])
    for places in ([0, *cuts, len(body)], range(len(body) + 1)):
        outcome = outcome_of_reads([body[start:end] for start, end in pairwise(places)])
        assert (outcome.items, outcome.done, outcome.error) == (
            whole.items,
            whole.done,
            whole.error,
        )


HM, HEL = {"type": "text", "text": "Hm"}, {"type": "text", "text": "Hel"}


@pytest.mark.parametrize(
    "delta",
    [
        {"content": [{"type": "thinking", "thinking": [HM]}, HEL]},
        {"content": [{"type": "thinking", "thinking": "Hm"}, {"type": "image_url"}, "Hel"]},
        {"content": [{"type": "reasoning", "summary": [HM]}, HEL]},
        {"content": [{"type": "thinking", "thinking": "Hm"}, HEL], "reasoning_content": "Hm"},
        {"content": "Hel", "reasoning_content": "Hm"},
        {"content": HEL, "reasoning": "Hm", "reasoning_content": None},
        {"content": "Hel", "reasoning": "Hm", "reasoning_content": "Hm", "reasoning_details": [HM]},
        {"content": "Hel", "reasoning_details": [HM, {"type": "reasoning.encrypted", "data": "x"}]},
        {"content": None, "refusal": "Hel", "thinking": "Hm"},
    ],
)
def test_text_is_text_and_thinking_is_reasoning_once(endpoint, delta):
    assert ask(endpoint, chunk(delta) + DONE).items == [thought("Hm"), "Hel"]


def test_a_token_sent_as_a_number_is_text(endpoint):
    assert ask(endpoint, chunk({"content": 1}) + chunk({"content": 0}) + DONE).text == "10"


def piece(index=None, id=None, name=None, arguments=None):
    function = {"function": {"name": name, "arguments": arguments}}
    return function | {"id": id} | ({} if index is None else {"index": index})


X, Y = '{"x":1}', '{"y":2}'
ONE, TWO = [("look", "a", X)], [("weather", "a", X), ("time", "b", Y)]
CALLS = {
    "no index": ([piece(None, "a", "weather", X), piece(None, "b", "time", Y)], TWO),
    "one index": ([piece(0, "a", "weather", X), piece(0, "b", "time"), piece(0, arguments=Y)], TWO),
    "interleaved by index": (
        [piece(0, "a", "weather"), piece(1, "b", "time"), piece(0, "", "", X), piece(1, "", "", Y)],
        TWO,
    ),
    "interleaved by id": (
        [piece(0, "a", "weather"), piece(0, "b", "time", Y), piece(0, "a", "", X)],
        TWO,
    ),
    "id before name": ([piece(0, "a", "weather", X), piece(0, "b"), piece(0, "", "time", Y)], TWO),
    "one id for all": (
        [piece(0, "a", "look", X), piece(1, "a", "look", Y)],
        [("look", "a", X), ("look", "a", Y)],
    ),
    "no ids": (
        [piece(0, "", "weather", X), piece(0, "", "time", Y), piece(0, "", "time", Y)],
        [("weather", "", X), ("time", "", Y), ("time", "", Y)],
    ),
    "only new arguments": (
        [piece(0, "a", "look", X), piece(0, arguments=Y)],
        [("look", "a", X), ("look", "", Y)],
    ),
    "name repeated": ([piece(0, "a", "look", X[:3]), piece(0, None, "look", X[3:])], ONE),
    "name split": ([piece(0, "a", "lo"), piece(0, None, "ok"), piece(0, arguments=X)], ONE),
    "name growing": ([piece(0, "a", "lo"), piece(0, "a", "look", X)], ONE),
    "id changing": ([piece(0, "a", "look", X[:3]), piece(0, "b", None, X[3:])], ONE),
    "index only at first": ([piece(0, "a", "look"), piece(arguments=X)], ONE),
    "all repeated": ([piece(0, "a", "look", X), piece(0, "a", "look", X)], ONE),
    "empty object first": ([piece(0, "a", "look", "{}"), piece(0, arguments=X)], ONE),
    "empty object last": ([piece(0, "a", "look", X), piece(0, arguments="{}")], ONE),
    "empty piece": ([piece(0, "a", "look", X), {"index": 1, "extra_content": {}}], ONE),
    "arguments as an object": ([piece(0, "a", "look", {"x": 1})], ONE),
    "nested arguments": (
        [piece(0, "a", "look", '{"x":[{},'), piece(0, arguments="{}"), piece(0, arguments="]}")],
        [("look", "a", '{"x":[{},{}]}')],
    ),
}


@pytest.mark.parametrize("case", CALLS)
def test_tool_calls_are_put_together(endpoint, case):
    pieces, expected = CALLS[case]
    outcome = ask(endpoint, "".join(chunk({"tool_calls": [each]}) for each in pieces) + DONE)
    calls = [(call["kind"], call["id"], call["arguments"]) for call in outcome.events("tool_call")]
    assert calls == expected


def test_the_older_function_call_is_a_tool_call(endpoint):
    body = chunk({"function_call": {"name": "look"}}) + chunk({"function_call": {"arguments": X}})
    calls = ask(endpoint, body + chunk({}, "function_call")).events("tool_call")
    assert calls == [{"kind": "look", "id": "", "arguments": X}]
