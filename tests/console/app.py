"""A host with a chat, a console for its admins, a CSRF check, and none of Arbiter's own routes."""

from flask import Flask, request
from flask_wtf import CSRFProtect

from arbiter import Arbiter, Event
from arbiter.agents.agent import Finished
from tests.api.chats.app import current_user

app = Flask("host")
app.secret_key = "test"
arbiter, csrf = Arbiter(), CSRFProtect(app)
arbiter.init_app(app, routes=False)


def break_down():
    raise TimeoutError("no answer\n  from the carrier")


@arbiter.agent("desk", durable=True)
def desk(run):
    """Does what the message's first word says."""
    word = run.message.split()[0]
    run.step("look", str)
    if word == "fail":
        run.step("track", break_down)
    elif word == "filter":  # As a host's agent says it, and before any text.
        yield Event("ui", {"type": "finish", "finishReason": "content-filter"})
    elif word in ("refund", "locate"):
        work = (lambda order: "paid") if word == "refund" else None
        yield run.tool(word, work, {"order": 2**63 + 1}, approval=bool(work)).message["content"]
    elif word == "ask":
        yield repr([run.ask("day", {"kind": "approval"}), run.ask("count"), run.ask("sure")])
    else:
        yield run.message
    return Finished({"finish_reason": "length"}) if word == "cut" else None


chat = arbiter.chat_blueprint("desk", current_user, history="server")
app.register_blueprint(chat, url_prefix="/api/kept")
console = arbiter.console_blueprint(lambda: request.cookies.get("role") == "admin")
app.register_blueprint(console, url_prefix="/admin/streams")
for blueprint in arbiter.blueprints:
    csrf.exempt(blueprint)
app.add_url_rule("/", "home", lambda: "home")
