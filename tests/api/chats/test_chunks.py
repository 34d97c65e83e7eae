"""A run's events as chunks: each on its own, in any order, and from any id on."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.api.chats.talking import chunks, event, ui
from tests.support.ai_sdk import texts_of
from tests.support.postgres import sql
from tests.support.waiting import until

CALL = event("tool_call", id="t", kind="sum", arguments='{"a": 1}')
RESULT = event("tool_result", id="t", output=[3])
CALLED = {"type": "tool-input-available", "toolCallId": "t", "toolName": "sum", "dynamic": True}


def part(kind, delta):
    steps = [{"type": f"{kind}-{step}", "id": kind} for step in ("start", "delta", "end")]
    return [steps[0], steps[1] | {"delta": delta}, steps[2]]


def as_data(step):
    return [step], [{"type": f"data-{step['type']}", "data": step["data"]}]


def called_with(arguments, parsed):
    return [event("tool_call", id="t", kind="sum", arguments=arguments)], [
        CALLED | {"input": parsed}
    ]


ROWS = {
    "text": (["a\r\n\u2028"], part("text", "a\r\n\u2028")),
    "stretches": (
        [event("reasoning", delta="a"), "b", CALL, "c"],
        [
            *part("reasoning", "a"),
            *part("text", "b"),
            CALLED | {"input": {"a": 1}},
            *part("text", "c"),
        ],
    ),
    "a result": (
        [CALL, RESULT],
        [
            CALLED | {"input": {"a": 1}},
            {"type": "tool-output-available", "toolCallId": "t", "output": [3], "dynamic": True},
            {"type": "start-step"},
        ],
    ),
    "arguments that are parsed already": called_with({"a": 1}, {"a": 1}),
    "no arguments": called_with(None, {}),
    "empty arguments": called_with("", {}),
    "cut arguments": called_with('{"a": ', '{"a": '),
    "arguments twice": called_with("{}{}", "{}{}"),
    "too deep arguments": called_with("[" * 200 + "]" * 200, "[" * 200 + "]" * 200),
    "a call with no id": as_data(event("tool_call", kind="sum")),
    "a call with no name": as_data(event("tool_call", id="t")),
    "the result of no call": as_data(RESULT),
    "reasoning with no delta": as_data(event("reasoning", "thinking")),
    "any other": as_data(event("token_usage", input=1)),
    "no data": as_data(event("ping")),
    "ui": ([ui("start-step")], [{"type": "start-step"}]),
    "ui that is no chunk": as_data(event("ui", [1])),
    "silent": ([event(name) for name in ("stream_start", "stream_end", "resumed")], []),
}


@pytest.mark.parametrize("name", ROWS)
def test_each_event_has_its_chunks(user, name):
    script, expected = ROWS[name]
    start, *between, finish = chunks(user.ask(*script))
    assert start == {"type": "start", "messageId": user.chats()[0]["request_id"]}
    between = [chunk for chunk in between if chunk != start]  # It makes a last step show.
    assert (between, finish) == (expected, {"type": "finish"})


def test_the_open_part_ends_before_an_error(user):
    _, *between, last = chunks(user.ask("a", {"fail": "public"}))
    assert between == part("text", "a")
    assert last == {"type": "error", "errorText": "the model said no"}


def joined(found):
    """Neighbouring deltas as one, since where they are cut is up to the server."""
    result = []
    for chunk in found:
        if "delta" in chunk and result and result[-1]["type"] == chunk["type"]:
            chunk = chunk | {"delta": result.pop()["delta"] + chunk["delta"]}
        result.append(chunk)
    return result


def check_the_sdks_rules(found):
    assert found[0]["type"] == "start" and found[-1]["type"] in ("finish", "error")
    open_parts, calls = set(), set()
    for chunk in found[1:-1]:
        kind, _, step = chunk["type"].partition("-")
        if kind in ("text", "reasoning"):
            assert ((kind, chunk["id"]) in open_parts) == (step != "start")
            if step != "delta":
                open_parts ^= {(kind, chunk["id"])}
            assert isinstance(chunk["delta"], str) if step == "delta" else len(chunk) == 2
        elif step == "input-available":
            assert isinstance(chunk["toolName"], str) and isinstance(chunk["toolCallId"], str)
            calls.add(chunk["toolCallId"])
        elif step in ("output-available", "output-error"):
            assert chunk["toolCallId"] in calls
        elif kind != "start":
            assert kind == "data" and chunk.keys() == {"type", "data"}
    assert not open_parts


def resumed_at_each_id(user, frames):
    """For each id, the frames up to it and a stream that goes on from there."""
    return [(frames[: n + 1], user.resume(f.id)) for n, f in enumerate(frames) if f.id]


def check_each_is_the_whole(resumed, whole):
    for had, rest in resumed:
        found = chunks([*had, *(rest if rest.status == 200 else whole[-1:])])
        assert joined(found) == joined(chunks(whole)), had[-1].id


@pytest.mark.slow
def test_a_resume_at_any_id_repeats_and_loses_nothing_live_and_compacted(site, user, tmp_path):
    thought = [event("reasoning", delta=word) for word in ("a ", "b ")]
    words = ["one ", 'é"\\', "😀", "\n"]
    script = [*thought, *words, RESULT, CALL, *words, event("resumed"), "more", RESULT, *words]
    # A gate before each step, so that each word has a frame and an id of its own.
    gates = [tmp_path / f"{n}" for n in range(len(script) + 1)]
    waits = [{"gate": str(gate)} for gate in gates]
    stream = user.ask(*[s for pair in zip(waits, script, strict=False) for s in pair], waits[-1])
    frames = stream.take(1)
    for gate, step in zip(gates, script, strict=False):
        gate.touch()
        if step != event("resumed"):
            frames.append(stream.one())
            while not frames[-1].id:
                frames.append(stream.one())
    live = resumed_at_each_id(user, frames)
    assert len(live) == len(script)
    gates[-1].touch()
    frames += stream
    check_each_is_the_whole(live, frames)

    rows = "SELECT FROM arbiter.events JOIN arbiter.streams ON id = stream_id WHERE name = %s"
    until(lambda: sql(site.database, f"{rows} AND offsets IS NOT NULL", [frames[0].id[:16]]))
    check_each_is_the_whole(resumed_at_each_id(user, frames), frames)


IDS = st.sampled_from(["a", "b", "", 7, None, ["a"]])
ODD = st.sampled_from([None, 1, "a", [], {}, {"delta": 1}])
STEPS = st.one_of(
    st.text(min_size=1, max_size=3),
    st.builds(lambda delta: event("reasoning", delta=delta), st.text(max_size=2)),
    st.builds(lambda id, kind: event("tool_call", id=id, kind=kind), IDS, IDS),
    st.builds(lambda id, output: event("tool_result", id=id, output=output), IDS, ODD),
    st.sampled_from([CALL, RESULT]),
    st.builds(
        event,
        st.sampled_from(["reasoning", "tool_call", "tool_result", "ui", "resumed", "x"]),
        ODD,
    ),
)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(STEPS, min_size=2, max_size=10), st.sampled_from([[], [{"fail": "public"}]]))
def test_any_events_obey_the_sdks_rules_from_any_id(user, script, ending):
    frames = list(user.ask(*script, *ending))
    check_the_sdks_rules(chunks(frames))
    check_each_is_the_whole(resumed_at_each_id(user, frames), frames)


KINDS = """text-start text-delta text-end reasoning-start data-x tool-input-start tool-input-error
    tool-approval-request tool-approval-response tool-output-available start-step reset-step file"""
MEMBERS = "id delta toolCallId toolName approvalId dynamic state approval messageMetadata"
NONSENSE = st.builds(
    lambda kind, members: ui(kind, **members),
    st.sampled_from(KINDS.split()),
    st.dictionaries(st.sampled_from(MEMBERS.split()), ODD),
)


@settings(max_examples=40)
@given(st.lists(NONSENSE, min_size=10, max_size=30))
def test_no_ui_chunk_keeps_a_chat_from_opening(user, script):
    list(user.ask(*script, "Last"))
    assert texts_of(user.messages())[1].endswith("Last")
