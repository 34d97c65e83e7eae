"""The refund guide's recipes for pydantic-ai and LangGraph, in a chat under gunicorn."""

import contextlib
import itertools

import pytest

from tests.api.chats.talking import chunks, text_in
from tests.durable.conftest import Notes
from tests.support.ai_sdk import VERSIONS
from tests.support.server import Server
from tests.support.waiting import until

pytestmark = pytest.mark.slow

LIBRARIES = ["pydantic-ai", "LangGraph"]
NO_TRACING = {"LANGSMITH_TRACING": "false", "LANGCHAIN_TRACING_V2": "false"}
orders = itertools.count(1)


@pytest.fixture(scope="module")
def notes(tmp_path_factory):
    return Notes(tmp_path_factory.mktemp("notes"))


@pytest.fixture(scope="module")
def site(cluster, notes):
    settings = NO_TRACING | {"ARBITER_LEASE_SECONDS": 2, "NOTES": notes.folder}
    server = Server(cluster.new_database(), 1, "tests.durable.recipes:make_app()", **settings)
    with contextlib.closing(server):
        yield server.start()


class Refund:
    """A chat that has asked for a refund, and waits for its approval."""

    def __init__(self, user, library):
        self.user, self.path, self.order = user, f"/{library}", str(next(orders))
        self.paying, self.drafting = f"paying {self.order}", f"drafting {self.order}"
        asked = [each for each in chunks(self.say(self.order)) if "approvalId" in each]
        assert [each["approvalId"] for each in asked] == ["t:1"]

    def say(self, message):
        return self.user.say(message, self.path, self.order)

    def chat(self):
        return self.user.get(f"{self.path}/{self.order}").json()

    def decide(self, approved=True):
        """Decide as a page does that has also edited the amount."""
        message = self.chat()["messages"][-1]
        call = next(part for part in message["parts"] if "approval" in part)
        call["approval"]["approved"], call["input"]["amount"] = approved, 500
        call["state"] = "approval-responded"
        return self.say(message)

    def shown(self):
        """The answer's calls and texts, once it has ended."""
        until(lambda: not self.chat()["running"], what="the answer to end")
        parts = self.chat()["messages"][-1]["parts"]
        return [p.get("text") or p["state"] for p in parts if p["type"] != "step-start"]


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_denied_refund_is_not_paid_and_the_next_turn_has_the_history(user, notes, library):
    refund = Refund(user, library)
    assert text_in(refund.decide(False)) == "Half and half. The user denied this call."
    assert refund.shown()[0] == "output-denied" and refund.paying not in notes.read()
    chunks(refund.say("0"))
    assert notes.read()[-1] == "asked 0 after 4"


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_stop_keeps_the_payments_result(user, notes, library):
    refund = Refund(user, library)
    notes.hold(refund.paying)
    stream = refund.decide()
    notes.reached(refund.paying)
    user.post(f"{refund.path}/{refund.order}/stop")
    assert chunks(stream)[-1] == {"type": "abort"}
    notes.release(refund.paying)
    until(lambda: refund.shown() == ["output-available"], what="the payment's result")


@pytest.mark.parametrize("sdk", VERSIONS[1:])
def test_the_sdk_decides_two_approvals_of_one_response(sdk, open_tab, user, notes):
    paid, denied = next(orders), next(orders)
    tab = open_tab(sdk, user, path="/pydantic-ai", automatic=True)
    tab.send(f"{paid} {denied}").settled()
    tab.call("addToolApprovalResponse", {"id": "t:1", "approved": True})
    until(lambda: "tt:1" in str(tab.look().messages), what="the second approval")
    tab.settled()
    tab.call("addToolApprovalResponse", {"id": "tt:1", "approved": False})
    until(lambda: "and half." in tab.look().texts[-1], what="the answer")
    parts = tab.settled().messages[-1]["parts"]
    assert [p["state"] for p in parts if "approval" in p] == ["output-available", "output-denied"]
    assert [notes.read().count(f"paying {order}") for order in (paid, denied)] == [1, 0]


def test_a_kill_doubles_no_text_and_no_payment(site, user, notes):
    paying, drafting = ([Refund(user, library) for library in LIBRARIES] for _ in range(2))
    places = [each.paying for each in paying] + [each.drafting for each in drafting]
    with contextlib.ExitStack() as streams:
        for refund, place in zip(paying + drafting, places, strict=True):
            notes.hold(place)
            stream = streams.enter_context(refund.decide())
            notes.reached(place)
            if refund in drafting:  # The text has streamed while the model is still at work.
                assert any('"Half "' in frame.data for frame in stream)
        site.kill()
    for place in places:
        notes.release(place)
    site.start()
    for refund in drafting:
        assert refund.shown() == ["output-available", "Half and half. Refunded."]
        assert notes.read().count(refund.drafting) == 2
    for refund in paying:
        state, text = refund.shown()
        assert state == "output-error" and text.endswith("It may have run.")
    for refund in paying + drafting:
        assert notes.read().count(refund.paying) == 1
        assert notes.read().count(f"asked {refund.order} after 0") == 1
