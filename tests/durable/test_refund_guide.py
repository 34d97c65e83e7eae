"""The refund guide's own code, with a model that asks for a refund, and a provider that waits."""

import json

import pytest
from playwright.sync_api import expect

from tests.api.chats.talking import User
from tests.durable.app import note_in
from tests.support.model import DONE, chunk, response
from tests.support.postgres import sql
from tests.support.receiver import Receiver
from tests.support.server import ROOT
from tests.support.waiting import until
from tests.test_guides import send_after_a_failure, start, write_out  # noqa: F401  A fixture.

pytestmark = pytest.mark.slow

HELD_PROVIDER = """

from tests.durable.app import note_in

_pay = pay


def pay(*given, **named):
    note_in(Path(), "before")
    _pay(*given, **named)
    note_in(Path(), "inside")
"""


@pytest.fixture
def desk(start, tmp_path, notes, database):  # noqa: F811
    def model(request, sock):
        results = [each for each in request.json["messages"] if each["role"] == "tool"]
        name, arguments = [("look_up", {}), ("refund", {"amount": 15}), (None, {})][len(results)]
        function = {"name": name, "arguments": json.dumps({"order": 7} | arguments)}
        call = {"index": 0, "id": "call_0", "type": "function", "function": function}
        if not name:
            note_in(tmp_path, "after")
        said = {"tool_calls": [call]} if name else {"content": f"So: {results[-1]['content']}"}
        first = chunk({"role": "assistant"} | said)
        sock.sendall(response(first + chunk({}, finish="stop") + DONE))

    commands = write_out("refund", tmp_path)
    with (tmp_path / "payments.py").open("a") as payments:
        payments.write(HELD_PROVIDER)
    with Receiver(model) as endpoint:
        settings = {"OPENAI_BASE_URL": endpoint.url, "OPENAI_API_KEY": "k", "no_proxy": "*"}
        server = start(commands, DATABASE_URL=database, PYTHONPATH=ROOT, **settings)
        server.command[-1] = server.command[-1].splitlines()[-1]  # The page is built.
        server.paid = lambda: [path.read_text() for path in tmp_path.glob("paid-*")]
        server.refunded = lambda: sql(database, 'SELECT refunded FROM "order"')[0][0]
        yield server


def test_it_pays_once_through_a_deploy_two_devices_and_three_kills(desk, page, notes):
    page.goto(desk.url)
    send_after_a_failure(page, "Refund order 7")
    expect(page.get_by_text("Refund 15 for order 7?")).to_be_visible()
    desk.stop()
    desk.start()
    (second := page.context.new_page()).goto(desk.url)
    expect(second.get_by_text("Approve")).to_be_visible()
    for place in (places := ["before", "inside", "after"]):
        notes.hold(place)
    for tab in (page, second):
        tab.evaluate("document.querySelector('button')?.click()")
    for place in places:
        notes.reached(place)
        desk.kill()
        notes.release(place)
        desk.start()
    for tab in (page, second):
        shown = ["Refund order 7", "Refund 15 for order 7: Refunded.", "So: Refunded."]
        expect(tab.locator("p")).to_have_text(shown)
    assert (desk.paid(), desk.refunded()) == (["15 for order 7"], 15)


def test_a_stop_inside_the_payment_leaves_it_paid_and_booked_as_it_was_asked(desk, notes):
    with User(desk.url) as user:
        list(user.say("Refund order 7", "/api/chat"))
        message = user.messages("c")[-1]
        call = message["parts"][-1]
        call |= {"state": "approval-responded", "input": {"order": 7, "amount": 40}}
        call["approval"]["approved"] = True
        notes.hold("inside")
        user.say(message, "/api/chat")
        notes.reached("inside")
        user.post("/api/chat/c/stop")
        notes.release("inside")
        until(lambda: "Refunded." in str(user.messages()))
        list(user.say(message, "/api/chat"))
    assert (desk.paid(), desk.refunded()) == (["15 for order 7"], 15)
