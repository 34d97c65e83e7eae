"""Chats as an Arbiter user serves them."""

from flask import Flask, request

from arbiter import Arbiter
from benchmarks.tokens import tokens

app = Flask(__name__)
arbiter = Arbiter()
arbiter.init_app(app, url_prefix="")


@arbiter.agent("assistant")
def assistant(run):
    yield from tokens(run.history[-1]["content"])


chat = arbiter.chat_blueprint("assistant", lambda: request.headers["X-User"], history="server")
app.register_blueprint(chat, url_prefix="/api/chat")
