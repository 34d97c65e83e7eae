"""A host whose agent reads its history, says a sentence, and on request then waits."""

import time

from flask import Flask, request

from arbiter import Arbiter

app = Flask(__name__)
arbiter = Arbiter(app)


@arbiter.agent("assistant")
def assistant(run):
    history = run.history
    yield f"I have read {len(history)} messages. " + "And so on. " * 20
    while run.message == "wait":
        time.sleep(1)


chat = arbiter.chat_blueprint("assistant", lambda: request.headers["X-User"], history="server")
app.register_blueprint(chat, url_prefix="/api/chat")
