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
    return app


def with_errorhandler():
    arbiter = Arbiter()
    arbiter.agent_errorhandler(lambda error: "Busy." if isinstance(error, TimeoutError) else None)
    return make_app(arbiter)
