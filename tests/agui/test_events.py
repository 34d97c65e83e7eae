"""Whatever an agent yields, AG-UI's own client accepts it, from any frame on."""

import secrets

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.agui.talking import events, said, snapshot_in, text_in
from tests.api.chats.talking import event, ui
from tests.api.chats.test_chunks import CALL, NONSENSE, ODD, RESULT, STEPS

pytestmark = pytest.mark.slow

POINTERS = st.sampled_from(["", "/a", "/a/~1", "a", "/~", 1])
OPERATIONS = st.fixed_dictionaries(
    {"op": st.sampled_from(["add", "remove", "move", "test", "no", []]), "path": POINTERS},
    optional={"value": ODD, "from": POINTERS},
)
STATES = st.one_of(
    st.builds(event, st.sampled_from(["state", "state_delta"]), ODD),
    st.builds(event, st.just("state_delta"), st.lists(OPERATIONS, min_size=1, max_size=2)),
)
OWN_CHUNKS = st.sampled_from(
    [
        *(ui(f"{kind}-start", id="a") for kind in ("text", "reasoning")),
        *(ui(f"{kind}-delta", id="a", delta="x") for kind in ("text", "reasoning")),
        ui("tool-approval-request", toolCallId="t", approvalId="p"),
        ui("error", errorText="Not the end."),
        ui("reset-step"),
    ]
)


def joined(found):
    """Neighbouring deltas as one, since where they are cut is up to the server."""
    result = []
    for each in found:
        if each["type"].endswith("_CONTENT") and result[-1] | {"delta": 0} == each | {"delta": 0}:
            each = each | {"delta": result.pop()["delta"] + each["delta"]}
        result.append(each)
    return result


def play(thread, script):
    """Returns the body that was posted, and the frames of its response."""
    body = thread.body(said("Hi"), forwardedProps={"script": script})
    return body, list(thread.post(body))


def check(node, thread, body, frames):
    live = node("verify", events=events(frames), messages=body["messages"])
    reloaded = node("verify", events=events(thread.connect()), messages=[])
    assert live["faults"] == reloaded["faults"] == []
    for cut, frame in [each for each in enumerate(frames[:-1], 1) if each[1].id]:
        rest = events(thread.post(body, frame.id))
        assert joined(events(frames[:cut]) + rest) == joined(events(frames)), frame.id
    return live["messages"], reloaded["messages"]


def less_errors(messages):
    """A tool's `error` has no place in an event, so only a snapshot has it."""
    return [{key: each[key] for key in each if key != "error"} for each in messages]


@settings(max_examples=25)
@given(st.lists(STEPS | STATES, max_size=8), st.sampled_from([[], [{"fail": "public"}]]))
def test_any_events_pass_the_verifier_and_a_reload_shows_the_same(node, thread, script, ending):
    chat = thread("scripted", secrets.token_hex(4))
    live, reloaded = check(node, chat, *play(chat, [*script, *ending]))
    assert live == less_errors(reloaded)


@settings(max_examples=25)
@given(st.lists(NONSENSE | OWN_CHUNKS | st.sampled_from(["a", CALL, RESULT]), max_size=10))
def test_any_chunks_of_the_agents_own_pass_the_verifier(node, thread, script):
    chat = thread("scripted", secrets.token_hex(4))
    check(node, chat, *play(chat, script))


def test_withdrawn_output_passes_the_verifier_and_leaves_the_page(site, node, thread, notes):
    chat = thread("thinker")
    notes.hold("drafting")
    body = chat.body("Hi", forwardedProps=notes.data)
    next(frame for frame in chat.post(body) if "Half" in frame.data)
    site.kill_workers()
    notes.release("drafting")
    frames = list(chat.post(body))
    assert text_in(events(frames)) == "Half Half and half."
    for messages in check(node, chat, body, frames):
        assert "".join(message["content"] for message in messages) == "HiHalf and half."
    run, seq = next(frame.id for frame in frames if 'half."' in frame.data).split(":")
    inside_the_text = events(chat.post(body, f"{run}:{int(seq) - 1}"))
    assert snapshot_in(inside_the_text) == snapshot_in(events(frames))


def test_each_event_has_its_own(thread):
    patch = [{"op": "add", "path": "/n", "value": 2}]
    data = [event("state", n=1), event("state_delta", patch), event("state_delta", 3)]
    _, frames = play(thread("scripted"), [event("reasoning", delta="a"), "b", CALL, RESULT, *data])
    found = events(frames)
    assert [each["type"] for each in found] == [
        "RUN_STARTED",
        "REASONING_START",
        *(f"REASONING_MESSAGE_{step}" for step in ("START", "CONTENT", "END")),
        "REASONING_END",
        *(f"TEXT_MESSAGE_{step}" for step in ("START", "CONTENT", "END")),
        *(f"TOOL_CALL_{step}" for step in ("START", "ARGS", "END", "RESULT")),
        *("STATE_SNAPSHOT", "STATE_DELTA", "CUSTOM", "RUN_FINISHED"),
    ]
    assert (found[9]["toolCallName"], found[9]["parentMessageId"]) == ("sum", found[6]["messageId"])
    assert (found[10]["delta"], found[12]["content"]) == ('{"a":1}', "[3]")
    assert (found[13]["snapshot"], found[14]["delta"], found[15]["value"]) == ({"n": 1}, patch, 3)
