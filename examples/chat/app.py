"""A chat with a login, a history and a stop button. Its answers outlive a reload and a restart.

flask --app examples/chat/app.py run
"""

import json
import os
import re
import time
from urllib.parse import unquote

import httpx
from flask import Flask, redirect, render_template, request, session
from httpx_sse import connect_sse

from arbiter import AgentFailed, Arbiter

app = Flask(__name__)
app.config["SESSION_COOKIE_SAMESITE"] = "Lax"
# Fixed, so that a login outlives a restart. A real app keeps its key secret.
app.secret_key = os.environ.get("SECRET_KEY") or "only for trying this out"
arbiter = Arbiter()
arbiter.init_app(app, url_prefix="/arbiter")  # Of its routes, the page needs only the module.

BASE_URL = os.environ.get("OPENAI_BASE_URL", "").rstrip("/")
MODEL = os.environ["OPENAI_MODEL"] if BASE_URL else None


@arbiter.agent("assistant", resumable=True)
def assistant(run):
    """After a restart this is called again, and `run.text` is what it has said so far."""
    yield from ask_the_model(run) if BASE_URL else stand_in(run)


def ask_the_model(run):
    so_far = [{"role": "assistant", "content": run.text}] if run.text else []
    body = {"model": MODEL, "messages": [*run.history, *so_far], "stream": True}
    key = os.environ.get("OPENAI_API_KEY")
    with (
        httpx.Client(
            headers={"Authorization": f"Bearer {key}"} if key else {}, timeout=120
        ) as http,
        connect_sse(http, "POST", f"{BASE_URL}/chat/completions", json=body) as source,
    ):
        if not source.response.is_success:
            raise AgentFailed(f"The model's endpoint answered {source.response.status_code}.")
        for event in source.iter_sse():
            if event.data == "[DONE]":
                return
            for choice in json.loads(event.data)["choices"]:
                yield choice["delta"].get("content")
    raise AgentFailed("The model broke off its answer.")


def stand_in(run):
    answer = (
        f"You said: {run.message}\n\nNo model is set, so this is a stand-in. It writes slowly, "
        "which gives you time to reload the page, open it in a second tab, press Stop, or kill "
        "the server and start it again."
    )
    for word in re.findall(r"\s*\S+", answer[len(run.text) :]):
        yield word
        time.sleep(0.12)


def current_user():
    """Return the user's name, or None if the request's page was rendered for another user."""
    name, drawn_for = session.get("name"), request.headers.get("X-Drawn-For")
    return name if drawn_for is None or unquote(drawn_for) == name else None


chats = arbiter.chat_blueprint("assistant", user=current_user, history="server")
app.register_blueprint(chats, url_prefix="/api/chat")


@app.get("/")
def index():
    return render_template("index.html", name=session.get("name"), model=MODEL)


@app.post("/login")
def login():
    session["name"] = request.form["name"]  # A real app checks a password here.
    return redirect("/")


@app.post("/logout")
def logout():
    session.clear()
    return redirect("/")
