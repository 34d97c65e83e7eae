"""The AI SDK's own client, unchanged, against gunicorn."""

import json
import secrets
import socket
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter.patches.gunicorn_keep_alive import GRACE_SECONDS
from tests.api.chats.talking import Gate, as_built, event, ui
from tests.support.ai_sdk import VERSIONS, Tab, texts_of
from tests.support.waiting import until

pytestmark = pytest.mark.slow

CALL = event("tool_call", id="t1", kind="weather", arguments='{"city": "Oslo"}')
MIXED = [
    event("reasoning", delta="Let me "),
    event("reasoning", delta="look."),
    "One ",
    "moment.",
    CALL,
    event("progress", percent=50),
    event("tool_result", id="t1", output={"degrees": 3}),
    "It is cold.",
]


@pytest.fixture(params=["ai5", "ai7"])
def sdk(request):
    """The oldest and the newest. `test_windows` has every version."""
    return request.param


def test_it_sends_and_goes_on_for_several_turns(sdk, open_tab, user):
    tab = open_tab(sdk, user)
    tab.send("One", script=["Uno ", "é😀\n\u2028"]).settled()
    tab.send("Two", script=["Dos"]).settled()
    seen = tab.send("Three").settled()
    assert (seen.status, seen.error) == ("ready", None)
    assert [(m["role"], m["content"]) for m in json.loads(seen.texts[-1])["messages"]] == [
        ("user", "One"),
        ("assistant", "Uno é😀\n\u2028"),
        ("user", "Two"),
        ("assistant", "Dos"),
        ("user", "Three"),
    ]
    assert user.messages() == seen.messages


def test_it_regenerates(sdk, open_tab, user):
    tab = open_tab(sdk, user)
    first = tab.send("Hi", script=["First"]).settled()
    second = tab.call("regenerate", {"body": {"script": ["Second"]}}).settled()
    assert second.texts == ["Hi", "Second"] and as_built(user.messages()) == second.messages
    assert second.messages[1]["id"] != first.messages[1]["id"]


def test_a_reload_in_mid_answer_shows_each_part_once(sdk, open_tab, user, gate):
    first = open_tab(sdk, user).send("Hi", script=[*MIXED[:3], gate.step, *MIXED[3:]])
    first.shows("One ")
    reloaded = open_tab(sdk, user, messages=user.messages()).resume().shows("One ")
    gate.open()
    seen = reloaded.settled()
    assert (seen.status, seen.texts) == ("ready", ["Hi", "One moment.It is cold."])
    assert seen.messages == first.settled().messages == user.messages()


@pytest.mark.parametrize("script", [MIXED, [CALL]], ids=["mixed", "unanswered call"])
def test_a_reload_just_after_the_end_shows_no_duplicate(sdk, open_tab, user, script):
    sent = open_tab(sdk, user).send("Hi", script=script).settled()
    seen = open_tab(sdk, user, messages=user.messages()).resume().settled()
    assert (seen.status, seen.messages) == ("ready", sent.messages)


def test_a_reload_after_an_end_in_mid_call_shows_no_duplicate(sdk, open_tab, user):
    script = ["So far", ui("tool-input-start", toolCallId="s", toolName="search")]
    open_tab(sdk, user).send("Hi", script=script).settled()
    seen = open_tab(sdk, user, messages=user.messages()).resume().settled()
    assert seen.texts == ["Hi", "So far"]


def test_it_shows_reasoning_tools_and_data_in_order(sdk, open_tab, user):
    answer = open_tab(sdk, user).send("Hi", script=MIXED).settled().messages[1]
    assert answer["parts"] == [
        {"type": "reasoning", "id": "reasoning", "text": "Let me look.", "state": "done"},
        {"type": "text", "text": "One moment.", "state": "done"},
        {
            "type": "dynamic-tool",
            "toolName": "weather",
            "toolCallId": "t1",
            "state": "output-available",
            "input": {"city": "Oslo"},
            "output": {"degrees": 3},
        },
        {"type": "data-progress", "data": {"percent": 50}},
        {"type": "step-start"},
        {"type": "text", "text": "It is cold.", "state": "done"},
    ]
    assert user.messages()[1] == answer


def test_the_answer_to_a_tool_that_the_page_ran_goes_on_in_the_same_message(sdk, open_tab, user):
    tab = open_tab(sdk, user)
    tab.send("Hi", script=["Asking. ", CALL]).settled()
    tab.call("addToolOutput", {"tool": "weather", "toolCallId": "t1", "output": 3}).settled()
    seen = tab.call("sendMessage", None, {"body": {"script": ["Cold."]}}).settled()
    assert (seen.status, seen.texts) == ("ready", ["Hi", "Asking. Cold."])
    reloaded = open_tab(sdk, user, messages=user.messages()).resume().settled()
    assert reloaded.messages == seen.messages == user.messages()


def test_the_stop_route_ends_the_answer_in_every_tab(sdk, open_tab, user, gate):
    first = open_tab(sdk, user).send("Hi", script=["So far", gate.step, "never"]).shows("So far")
    second = open_tab(sdk, user, messages=user.messages()).resume().shows("So far")
    assert user.post("/api/chat/c/stop").status_code == 204
    for seen in (first.settled(), second.settled()):
        assert (seen.status, seen.texts) == ("ready", ["Hi", "So far"])
        assert seen.messages == as_built(user.messages())
    until(gate.was_left)


def test_the_sdks_own_stop_leaves_the_answer_going(sdk, open_tab, user, gate):
    tab = open_tab(sdk, user).send("Hi", script=["So far", gate.step, ", and on"]).shows("So far")
    assert tab.call("stop").settled().texts == ["Hi", "So far"]
    gate.open()
    assert tab.resume().settled().texts == ["Hi", "So far, and on"]


@pytest.mark.parametrize(
    ("failure", "shown"),
    [("private", "The answer failed."), ("public", "the model said no"), ("handled", "Busy.")],
)
def test_it_shows_a_failure_and_can_go_on(sdk, open_tab, user, failure, shown):
    tab = open_tab(sdk, user).send("Hi", script=["So far", {"fail": failure}])
    failed = tab.settled()
    reloaded = open_tab(sdk, user, messages=user.messages()).resume().settled()
    for seen in (failed, reloaded):
        assert (seen.status, seen.error, seen.texts) == ("error", shown, ["Hi", "So far"])
    assert tab.send("Again", script=["Fine"]).settled().status == "ready"


def test_another_user_sees_nothing(sdk, open_tab, site, user, log_in, gate):
    tab = open_tab(sdk, user).send("Hi", script=["Secret", gate.step]).shows("Secret")
    other = open_tab(sdk, log_in(site))
    seen = other.resume().settled()
    assert (seen.status, seen.messages) == ("ready", [])
    assert other.send("Mine", script=["Yours"]).settled().texts == ["Mine", "Yours"]
    assert tab.look().status == "streaming" and texts_of(user.messages()) == ["Hi"]


@pytest.mark.parametrize("chat", ["a b+c%2F?d#é😀", "stream"])
def test_it_resumes_a_chat_with_an_odd_id(sdk, open_tab, user, chat):
    open_tab(sdk, user, chat).send("Hi", script=["There"]).settled()
    assert open_tab(sdk, user, chat).resume().settled().texts == ["There"]


def test_it_shows_why_a_conversation_is_too_large(sdk, open_tab, user):
    seen = open_tab(sdk, user).send("x" * 2**24).settled()
    assert seen.status == "error" and "conversation" in seen.error


META = {"providerMetadata": {"vendor": {"signature": "s"}}}
STATIC = {"toolCallId": "s", "toolName": "search"}
DYNAMIC = {"toolCallId": "d", "toolName": "fetch", "dynamic": True}
IN_BOTH = {
    "sources and files": [
        ui("source-url", sourceId="1", url="https://a.test", title="A", **META),
        ui("source-document", sourceId="2", mediaType="text/plain", title="B", filename="b"),
        ui("file", url="data:,x", mediaType="text/plain"),
    ],
    "data": [
        ui("data-status", id="a", data=1),
        ui("data-status", id="b", data=2),
        ui("data-other", id="a", data=3),
        ui("data-status", id="a", data={"x": 4}),
        ui("data-toast", data="gone", transient=True),
        ui("data-status", data=5),
    ],
    "metadata": [
        ui("message-metadata", messageMetadata={"a": {"b": 1, "c": [1]}, "d": 1}),
        "Text",
        ui("message-metadata", messageMetadata=None),
        ui("finish", messageMetadata={"a": {"c": [2]}, "d": None}),
    ],
    "parts of its own": [
        ui("text-start", id="1"),
        ui("reasoning-start", id="1"),
        ui("text-delta", id="1", delta="a"),
        ui("reasoning-delta", id="1", delta="b", **META),
        "ours",
        ui("text-delta", id="1", delta="c"),
        ui("reasoning-end", id="1"),
        ui("text-end", id="1", **META),
        ui("text-start", id="1"),
        ui("text-delta", id="1", delta="never ended"),
    ],
    "tools": [
        ui("tool-input-start", **STATIC, providerExecuted=True),
        ui("tool-input-delta", toolCallId="s", inputTextDelta='{"q": 1}'),
        ui("tool-input-available", **STATIC, input={"q": 1}, **META),
        ui("tool-input-available", **DYNAMIC, input=None),
        ui("tool-output-available", toolCallId="s", output="some", preliminary=True),
        ui("tool-output-available", toolCallId="s", output="all"),
        ui("tool-output-available", toolCallId="d", output=1, dynamic=True, preliminary=True),
        ui("tool-output-error", toolCallId="d", errorText="down", dynamic=True),
        ui("tool-input-error", **DYNAMIC | {"toolCallId": "e"}, input="{", errorText="bad"),
    ],
    "a call's id that recurs": [
        CALL,
        event("tool_result", id="t1", output=1),
        event("tool_call", id="t1", kind="other"),
        ui("finish-step"),
        ui("start-step"),
        CALL,
        ui("start-step"),
        event("tool_result", id="t1", output=2),
    ],
}
IN_7 = {
    "approvals": [
        ui("tool-input-available", **STATIC, input={}, title="Search", toolMetadata={"a": 1}),
        ui("tool-approval-request", toolCallId="s", approvalId="p", signature="x", reason="costly"),
        ui("tool-input-available", **DYNAMIC, input={}),
        ui("tool-approval-request", toolCallId="d", approvalId="q", isAutomatic=True),
        ui("tool-approval-response", approvalId="q", approved=False, reason="no"),
        ui("tool-output-denied", toolCallId="d"),
        CALL,
        ui("tool-output-available", toolCallId="t1", output=1, **META),
    ],
    "a step that is taken back": [
        "kept",
        ui("start-step"),
        "taken back",
        ui("data-status", id="a", data=1),
        CALL,
        ui("reset-step"),
        ui("data-status", id="a", data=2),
        ui("custom", kind="vendor.mark", **META),
        ui("reasoning-file", url="data:,x", mediaType="text/plain"),
    ],
}


@pytest.mark.parametrize(
    ("sdk", "name"), [*(("ai5", n) for n in IN_BOTH), *(("ai7", n) for n in IN_BOTH | IN_7)]
)
def test_the_stored_message_is_the_one_that_it_built(sdk, open_tab, user, name):
    seen = open_tab(sdk, user).send("Hi", script=(IN_BOTH | IN_7)[name]).settled()
    assert seen.error is None and user.messages() == seen.messages


CALL_IDS = st.sampled_from("ab")
ANY_STEP = st.one_of(
    st.sampled_from(["one ", "é", ui("start-step"), ui("finish-step"), event("token_usage", n=1)]),
    st.builds(lambda delta: event("reasoning", delta=delta), st.sampled_from("xy")),
    st.builds(
        lambda id, on: event("tool_call", id=id, kind="k", server=on), CALL_IDS, st.booleans()
    ),
    st.builds(lambda id: event("tool_result", id=id, output=1), CALL_IDS),
    st.builds(lambda id: event("tool_result", id=id, error="no"), CALL_IDS),
)


@settings(max_examples=12)
@given(st.lists(ANY_STEP, max_size=10), st.sampled_from(["end", "stop", "fail"]))
def test_for_any_events_and_ending_it_builds_the_stored_message(
    sdk, open_tab, site, log_in, tmp_path, script, ending
):
    user, gate = log_in(site), Gate(tmp_path / secrets.token_hex(4))
    last = {"end": [], "stop": [gate.step], "fail": [{"fail": "public"}]}[ending]
    tab = open_tab(sdk, user).send("Hi", script=[*script, "Last", *last])
    until(lambda: "".join(tab.look().texts).endswith("Last"))
    reloaded = open_tab(sdk, user, messages=user.messages()[:1]).resume()
    if ending == "stop":
        user.post("/api/chat/c/stop")
    assert tab.settled().messages == reloaded.settled().messages == as_built(user.messages())


def test_the_tabs_reuse_no_connection_that_a_server_may_be_closing(node):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(10)
        tab = Tab(node, VERSIONS[0], f"http://127.0.0.1:{listener.getsockname()[1]}", "c", {})
        tab.resume()
        with listener.accept()[0] as connection:
            connection.settimeout(10)
            assert connection.recv(4096).startswith(b"GET /c/stream ")
            connection.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
            assert tab.settled().status == "ready"
            time.sleep(GRACE_SECONDS)
            tab.look()  # However busy the machine is, node's timers have now had a turn.
            tab.resume()
            assert connection.recv(4096) == b""
    tab.settled()
