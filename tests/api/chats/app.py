"""A host with a chat. Its agent plays the script that the request's body brings."""

import json
import time
from pathlib import Path

from flask import Flask, request

from arbiter import AgentFailed, Arbiter, Event

FAILURES = {"private": ValueError, "public": AgentFailed, "handled": TimeoutError}


def scripted(run):
    """A step is a text, an event, a file to wait for, or a failure. With none it tells its run."""
    script = run.data["body"].get("script")
    if script is None:
        yield json.dumps({"messages": run.messages, "data": run.data})
        return
    had = run.text
    for step in script:
        if isinstance(step, str):
            yield step[len(had) :]
            had = had[len(step) :]
        elif "gate" in step:
            wait_for(Path(step["gate"]), run)
        elif "fail" in step:
            raise FAILURES[step["fail"]]("the model said no")
        else:
            yield Event(step["type"], step["data"])


def desk(run):
    """What it does depends on the user's first word, so the SDK's own posts need no script."""
    word, _, rest = run.message.partition(" ")
    if (last := run.data["ui_messages"][-1])["role"] == "assistant":
        for part in last["parts"]:
            if part.get("state") == "approval-responded" and part["approval"]["approved"]:
                yield Event("paid", part["input"])
                if rest.startswith("/"):
                    wait_for(Path(rest), run)
                yield Event("tool_result", {"id": part["toolCallId"], "output": "paid"})
        yield "Done."
    elif word == "history":
        yield json.dumps({"history": run.history, "host": run.data.get("host")})
    elif word in ("page", "server", "refund"):
        call = {"id": "t", "kind": word, "arguments": {"amount": 5}, "server": word != "page"}
        # The SDK gives a page's result to the first call with that id, in any message.
        yield Event("tool_call", call | ({"id": run.request_id} if word == "page" else {}))
        if word == "refund":
            yield Event(
                "ui", {"type": "tool-approval-request", "toolCallId": "t", "approvalId": "a"}
            )
        elif word == "server":
            yield Event("tool_result", {"id": "t", "error": "down"})
    else:
        for token in ("You ", "said: ", run.message):
            yield token
            time.sleep(0.05 * (word == "slow"))
        if word == "wait":
            wait_for(Path(rest), run)
        if word == "fail":
            raise AgentFailed("the model said no")


def wait_for(gate, run):
    try:
        while not gate.exists() and not run.cancelled.is_set():
            time.sleep(0.01)
    finally:
        gate.with_suffix(".left").touch()


def current_user():
    """As JSON, so that a header can hold any name."""
    return json.loads(request.headers.get("X-User", "null"))


def make_app(arbiter=None, user=current_user, **config):
    app, arbiter = Flask("host"), arbiter or Arbiter()
    app.config.update(config)
    arbiter.init_app(app)
    arbiter.agent("scripted")(scripted)
    arbiter.agent("resumable", resumable=True)(scripted)
    app.register_blueprint(arbiter.chat_blueprint("scripted", user), url_prefix="/api/chat")
    app.register_blueprint(arbiter.chat_blueprint("resumable", user), url_prefix="/api/resumable")
    if hasattr(arbiter, "chat"):  # The tests of the last release use this app too.
        arbiter.agent("desk")(desk)
        strict = {"when_busy": "reject", "max_running": 1, "keep_days": 2, "data": lambda: [7]}
        for name, options in {"kept": {}, "strict": strict}.items():
            blueprint = arbiter.chat_blueprint("desk", user, history="server", **options)
            app.register_blueprint(blueprint, url_prefix=f"/api/{name}", name=name)
    return app


def with_errorhandler():
    arbiter = Arbiter()
    arbiter.agent_errorhandler(lambda error: "Busy." if isinstance(error, TimeoutError) else None)
    return make_app(arbiter)
