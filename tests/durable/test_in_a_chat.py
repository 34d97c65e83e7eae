"""A durable agent behind the AI SDK's own client: approvals, the page's tools, and crashes."""

import pytest

from tests.api.chats.talking import chunks, in_step, posts_no_more, text_in
from tests.support.ai_sdk import VERSIONS, texts_of
from tests.support.waiting import until

pytestmark = pytest.mark.slow


def decide(tab, name, approved=True):
    return tab.call("addToolApprovalResponse", {"id": name, "approved": approved})


def decision(user, **changes):
    message = user.messages()[-1]
    call = message["parts"][-1]
    call |= {"state": "approval-responded", "approval": call["approval"] | {"approved": True}}
    call |= changes
    return message


@pytest.mark.parametrize("sdk", VERSIONS[1:])
@pytest.mark.parametrize("path", ["/api/kept", "/api/chat"])
def test_the_sdks_own_calls_decide_approvals_in_one_message(sdk, node, open_tab, user, notes, path):
    tab = open_tab(sdk, user, path=path, automatic=True)
    tab.send("refund refund", **notes.data).settled()
    reloaded = open_tab(sdk, user, path=path, messages=user.messages(), automatic=True)
    reloaded.resume().settled()
    decide(reloaded, "t:1").shows("paying 5. ").settled()
    seen = decide(reloaded, "t:2", False).shows("paying 5. The user denied this call.. ").settled()
    assert seen.messages == user.messages() and len(seen.messages) == 2
    late = decide(tab, "t:1", False).shows(seen.texts[-1]).settled()
    assert late.error is None and notes.read() == ["paying 5"] and posts_no_more(node)


def test_the_page_runs_a_tool_and_withdrawn_text_leaves_it(sdk, site, window, user, notes):
    notes.hold("drafting")
    tabs = [window(sdk), window(sdk)]
    tabs[0].send("page draft wait", **notes.data)
    for tab in tabs:
        tab.shows("from the page. Half ")
    site.kill()
    site.start()
    until(lambda: notes.read() == ["drafting"] * 2)
    notes.hold("waiting")
    notes.release("drafting")
    for tab in tabs:  # The answer is still under way, so no load has set this right.
        assert tab.shows("from the page. Half and half. ").look().busy
    notes.release("waiting")
    assert len(in_step(user, *tabs)) == 2
    assert tabs[0].look().tools_run == 1  # Reading the answer anew has not run it again.


def test_an_edited_amount_is_not_paid_and_a_stop_keeps_the_payments_result(user, notes):
    assert chunks(user.say("refund", **notes.data))[-1] == {"type": "finish"}
    assert user.get("/api/kept/c").json()["running"] is None
    assert text_in(user.say("Hello", chat="d", **notes.data)) == "Hello"  # It takes no room.
    notes.hold("paying 5")
    stream = user.say(edited := decision(user, input={"amount": 500}))
    notes.reached("paying 5")
    user.post("/api/kept/c/stop")
    assert chunks(stream)[-1] == {"type": "abort"}
    notes.release("paying 5")
    until(lambda: user.messages()[-1]["parts"][0].get("output") == "paying 5")
    assert user.say(edited).status == 200 and notes.read() == ["paying 5"]


def test_a_new_message_in_place_of_a_decision_denies_the_call(site, user, notes):
    run = chunks(user.say("refund", **notes.data))[0]["messageId"]
    late = decision(user)
    list(user.say("Never", **notes.data))
    assert chunks(user.say(late))[1]["type"] == "tool-output-denied"
    assert site.api("default").get(f"/v1/requests/{run}").json()["request"]["state"] == "canceled"
    assert texts_of(user.messages()) == ["refund", "", "Never", "Never"] and notes.read() == []


def test_an_answer_from_elsewhere_shows_in_an_open_window(site, window, user, notes):
    tab = window(VERSIONS[-1]).send("refund", **notes.data)
    run = in_step(user, tab)[-1]["id"]
    answer = {"name": "t:1", "value": {"approved": True}}
    site.api("default").send_json(f"/v1/requests/{run}/answers", answer, 200)
    in_step(user, tab.shows("paying 5. "))
