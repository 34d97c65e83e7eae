"""The real AG-UI clients hold a chat."""

import pytest

from tests.support import ai_sdk
from tests.support.waiting import until

pytestmark = pytest.mark.slow
CLIENTS = ["http", "copilotkit", "tanstack"]


class Tab(ai_sdk.Tab):
    def __init__(self, ask, client, url, headers, props):
        options = {"url": url, "threadId": "c", "headers": headers, "forwardedProps": props}
        self._ask, self._number = ask, ask("open", client=client, **options)

    @staticmethod
    def texts_of(messages):
        """Each turn's text. A client may keep an answer as several messages."""
        texts = []
        for message in messages:
            if message["role"] == "user":
                texts += [message["content"], ""]
            elif message["role"] == "assistant":
                texts[-1] += message.get("content") or ""
        return texts

    def asked(self):
        return until(lambda: (seen := self.look()).asked and not seen.busy and seen.asked[0])


@pytest.fixture
def open_tab(node, site, user, notes):
    return lambda client, agent: Tab(node, client, f"{site.url}/{agent}", user.login, notes.data)


@pytest.mark.parametrize("client", CLIENTS)
def test_an_approval_is_paid_once_through_a_killed_worker(site, open_tab, notes, client):
    tab = open_tab(client, "desk")
    assert tab.call("send", "Hello").settled().texts == ["Hello", "Hello"]
    assert tab.call("send", "Sure: refund draft").asked()["reason"] == "tool_call"
    if client == "copilotkit":
        tab = open_tab(client, "desk").call("reload")
        assert tab.asked()["message"] == "Run refund?"
    notes.hold("drafting")
    tab.call("answer", {"approved": True}).shows("Sure:paying 5. Half ")
    site.kill_workers()
    if client == "copilotkit":  # It does not come back by itself.
        assert tab.settled().error
        tab = open_tab(client, "desk").call("reload")
    until(lambda: notes.read().count("drafting") == 2)
    assert tab.shows("Sure:paying 5. Half ").look().busy
    notes.release("drafting")
    seen = tab.shows("Sure:paying 5. Half and half. ").settled()
    assert (seen.error, seen.asked, len(seen.texts)) == (None, [], 4)
    assert notes.read() == ["paying 5", "drafting", "drafting"]


@pytest.mark.parametrize("client", CLIENTS[1:])
def test_the_page_runs_its_tool_and_stops_an_answer(open_tab, user, notes, client):
    tab = open_tab(client, "desk")
    assert tab.call("send", "page page").shows("from the page. " * 2).settled().error is None
    notes.hold("waiting")
    tab.call("send", "Well wait").shows("Well").call("stop").settled()
    until(lambda: user.get("/desk/c").json()["messages"][-1].get("status") == "stopped")
    notes.release("waiting")


@pytest.mark.parametrize("client", CLIENTS)
def test_a_question_is_answered_and_the_state_arrives(open_tab, client):
    tab = open_tab(client, "asker")
    assert tab.call("send", "Hi").asked()["message"] == "Which colour?"
    seen = tab.call("answer", {"is": "red"}).shows('{"is": "red"}').settled()
    assert seen.error is None and (client == "tanstack" or seen.state == {"asked": 1})
    if client != "tanstack":
        reloaded = open_tab(client, "asker").call("reload").settled()
        assert (reloaded.texts, reloaded.state) == (seen.texts, seen.state)


def test_a_stale_tab_erases_nothing_and_is_set_right(open_tab):
    stale, other = open_tab("http", "plain"), open_tab("http", "plain")
    stale.call("send", "one").settled()
    other.call("send", "two").settled()
    seen = stale.call("send", "three").settled()
    assert seen.texts[::2] == ["one", "two", "three"]
    assert seen.messages == other.call("reload").settled().messages
