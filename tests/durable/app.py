"""A host with durable agents. Each notes what it does in a file, and can be held at a gate."""

import asyncio
import time
from pathlib import Path

from flask import Flask

from arbiter import Arbiter, Event, StepInDoubt
from tests.api.chats.app import current_user


def note(run, what):
    return note_in(Path((run.data.get("body") or run.data)["folder"]), what)


def note_in(folder, what):
    """Note that a place was reached, and wait there while the test has a file of that name."""
    with (folder / "notes").open("a") as notes:
        print(what, file=notes)
    while (folder / what).exists():
        time.sleep(0.01)
    return what


def draft(run):
    yield "Half "
    note(run, "drafting")
    yield "and half. "


def errand(run):
    yield "Hello. "
    run.step("plan", note, run, "planned")
    run.step("draft", draft, run)
    try:
        run.step("mail", note, run, "mailing", once=True)
    except StepInDoubt:
        yield "In doubt. "
    note(run, "mailed")
    yield f"Told {run.ask('go', {'n': 1})}."


def in_thread(run):
    for item in errand(run):
        run.emit(item)


async def on_the_loop(run):
    async def drafted():
        yield "Half "
        await asyncio.to_thread(note, run, "drafting")
        yield "and half. "

    yield "Hello. "
    await asyncio.gather(run.step("plan", note, run, "planned"), run.step("draft", drafted))
    try:
        await run.step("mail", asyncio.to_thread, note, run, "mailing", once=True)
    except StepInDoubt:
        yield "In doubt. "
    await asyncio.to_thread(note, run, "mailed")
    yield f"Told {await run.ask('go', {'n': 1})}."


def desk(run):
    """Its message lists its tool calls."""

    def refund(amount):
        return note(run, f"paying {amount}")

    for word in run.message.split():
        if word == "draft":
            run.step("draft", draft, run)
        elif word == "wait":
            note(run, "waiting")
        elif word in ("refund", "page"):
            # An attempt that asks for another amount must not get it past an approval.
            work, arguments = refund if word == "refund" else None, {"amount": 4 + run.attempt}
            got = run.tool(word, work, arguments, id="t", approval=word == "refund")
            yield f"{got.message['content']}. "
        else:
            yield word


def charging(run):
    if not run.events:
        note(run, "charged")
        yield Event("charged", None)
        if (folder := Path(run.data["folder"])).joinpath("freeze").exists():
            folder.joinpath("frozen").touch()
            while folder.joinpath("freeze").exists():  # No other greenlet gets a turn.
                pass


def make_app():
    app = Flask("host")
    arbiter = Arbiter(app)
    for agent in (errand, on_the_loop, desk):
        arbiter.agent(agent.__name__, durable=True)(agent)
    arbiter.agent("in_thread", durable=True, thread=True)(in_thread)
    arbiter.agent("charging", resumable=True)(charging)
    for path, history in [("/api/kept", "server"), ("/api/chat", "browser")]:
        chat = arbiter.chat_blueprint("desk", current_user, history=history, max_running=1)
        app.register_blueprint(chat, url_prefix=path, name=history)
    return app
