"""A host that serves the other chat tests' agents on both wires."""

import json

from flask import Flask

from arbiter import Arbiter, Event
from tests.api.chats.app import current_user, desk, scripted
from tests.durable import app as durable


def asker(run):
    yield Event("state", {"asked": 0})
    yield Event("state_delta", [{"op": "replace", "path": "/asked", "value": 1}])
    answer = run.ask("colour", {"message": "Which colour?", "private": run.message == "private"})
    yield json.dumps(answer)


def thinker(run):
    def think():
        yield Event("reasoning", {"delta": "Hm."}) if run.attempt == 1 else None
        yield "Half "
        durable.note(run, "drafting")
        yield from ("and ", "half.")

    run.step("think", think)
    yield ""


def make_app():
    app = Flask("host")
    arbiter = Arbiter(app)
    agents = {"scripted": scripted, "plain": desk, "agent": scripted}
    for name, agent in (
        agents | {"desk": durable.desk, "asker": asker, "thinker": thinker}
    ).items():
        arbiter.agent(name, durable=name not in agents)(agent)
        chat = arbiter.chat_blueprint(name, current_user, protocol="ag-ui")
        app.register_blueprint(chat, url_prefix=f"/{name}")
    chat = arbiter.chat_blueprint("plain", current_user, history="server")
    app.register_blueprint(chat, url_prefix="/api/kept", name="sdk")
    return app
