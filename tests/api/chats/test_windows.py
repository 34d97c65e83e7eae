"""The SDK's own helpers, and `openChat` in several windows, against gunicorn."""

import random
import time

import pytest

from tests.api.chats.talking import as_built, event, in_step, posts_no_more, ui
from tests.support.ai_sdk import VERSIONS, Tab, texts_of
from tests.support.postgres import sql
from tests.support.waiting import until

pytestmark = pytest.mark.slow

CALL = event("tool_call", id="t", kind="sum")
RESULT = event("tool_result", id="t", output=3)


@pytest.mark.parametrize(
    "script",
    [
        [CALL, RESULT, "Three."],
        [CALL, RESULT, CALL, RESULT],
        [CALL, RESULT, CALL, {"fail": "public"}],
        [ui("start", messageId="mine"), CALL, RESULT, ui("finish", finishReason="stop")],
    ],
    ids=["then text", "an id that recurs", "a failure", "its own start"],
)
def test_the_servers_tools_make_the_sdk_post_only_once(sdk, node, open_tab, user, script):
    before = node("posts")
    seen = open_tab(sdk, user, automatic=True).send("Hi", script=script).settled()
    assert node("posts") == before + 1 and seen.messages == as_built(user.messages())
    calls = [part for part in seen.messages[1]["parts"] if "toolCallId" in part]
    assert len(calls) == script.count(CALL)


@pytest.mark.parametrize("linked", [False, True])
def test_the_page_runs_its_own_tool_and_not_the_servers(sdk, open_tab, window, user, linked):
    tab = window(sdk) if linked else open_tab(sdk, user, path="/api/kept", automatic=True)
    tab.send("server").settled()
    tab.send("page").shows("Done.")
    _, servers, _, pages = in_step(user, tab)
    assert [servers["parts"][0][key] for key in ("type", "errorText")] == ["tool-server", "down"]
    assert pages["parts"][0]["output"] == "from the page"


@pytest.mark.parametrize("sdk", VERSIONS[1:])
@pytest.mark.parametrize("approved", [True, False])
def test_a_decision_on_two_devices_counts_once(sdk, node, window, user, approved):
    tabs = [window(sdk), window(sdk)]
    tabs[0].send("refund")
    in_step(user, *tabs)
    for tab in tabs:
        tab.call("addToolApprovalResponse", {"id": "a", "approved": approved})
    tabs[1].shows("Done.")
    call, *others = in_step(user, *tabs)[-1]["parts"]
    assert call["state"] == ("output-available" if approved else "output-denied")
    assert [part["type"] for part in others].count("data-paid") == approved
    assert posts_no_more(node)


def test_a_window_shows_anothers_turn_as_it_streams_and_stops_it(sdk, window, user, gate):
    first, second, text = window(sdk), window(sdk), f"wait {gate.step['gate']}"
    first.send(text)
    assert second.shows(f"You said: {text}").look().status == "streaming"
    second.call("stop")
    assert in_step(user, first, second)[-1]["status"] == "stopped"


def test_quick_messages_keep_their_order_and_versions_switch(sdk, window, user):
    tab = window(sdk).send("slow 1").send("slow 2").send("3").shows("You said: 3")
    asked = [each for each in in_step(user, tab) if each["role"] == "user"]
    assert texts_of(asked) == ["slow 1", "slow 2", "3"]
    tab.call("sendMessage", {"text": "4", "messageId": asked[0]["id"]}).shows("You said: 4")
    tab.call("showVersion", in_step(user, tab)[0]["versions"][0]).shows("You said: 3")


def test_a_refused_message_stays_on_the_page_and_goes_with_retry(sdk, window, user, gate):
    going = user.say(f"wait {gate.step['gate']}", "/api/strict", "other")
    tab = window(sdk, "/api/strict").send("one")
    time.sleep(0.2)  # The load that follows must not take it away.
    seen = tab.settled()
    assert seen.texts == ["one"] and "429" in seen.error
    gate.open()
    list(going)
    assert tab.call("regenerate").shows("You said: one").settled().error is None


def test_the_first_version_5_takes_every_chunk(node, user):
    tab = Tab(node, "ai50", str(user.base_url.join("/api/chat")), "c", user.login)
    seen = tab.send("Hi", script=[CALL, RESULT, "a", CALL, ui("finish", finishReason="length")])
    assert seen.settled().error is None


@pytest.mark.parametrize("seed", range(6))
def test_no_sequence_of_windows_loses_a_message_or_posts_without_end(
    site, node, window, user, seed
):
    draw, sent = random.Random(seed), []
    tabs = [window(VERSIONS[seed % 3]), window(draw.choice(VERSIONS))]
    for step in range(14):
        at = draw.randrange(2)
        action = draw.choice(["send"] * 3 + ["stop", "reload", "regenerate"]) if step else "send"
        if action == "send":
            sent.append(f"{draw.choice(['slow', 'slow', 'page', 'server', 'fail'])} {step}")
            tabs[at].send(sent[-1])
        elif action == "reload":  # A page that goes takes its unsent messages with it.
            until(lambda: len(asked(site, user)) == len(sent))
            tabs[at].call("close")
            tabs[at] = window(draw.choice(VERSIONS))
        else:
            tabs[at].call(action)
        time.sleep(draw.choice([0, 0.02, 0.1, 0.3]))
    until(lambda: in_step(user, *tabs) and posts_no_more(node), what="the posts to end")
    assert sorted(asked(site, user)) == sorted(sent)


def asked(site, user):
    """The user's stored messages, on every branch."""
    rows = """SELECT words FROM arbiter.messages JOIN arbiter.conversations c ON c.id = conversation
              WHERE user_name = %s AND role = 'user'"""
    return [words for (words,) in sql(site.database, rows, [user.login["X-User"]])]
