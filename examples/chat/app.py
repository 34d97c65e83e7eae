"""A chat page whose answer survives a reload in mid-sentence.

flask --app examples/chat/app.py run
"""

import time

from flask import Flask, redirect, render_template, request

from arbiter import Arbiter

app = Flask(__name__)
arbiter = Arbiter()
arbiter.init_app(app, url_prefix="/arbiter")


@arbiter.agent("parrot")
def parrot(run):
    """Stands where a model would: yield its text as it arrives."""
    for word in f"You asked: {run.message}".split():
        yield f"{word} "
        time.sleep(0.2)


@app.get("/")
def index():
    return render_template("index.html")


@app.post("/ask")
def ask():
    # The run's id is in the page's URL, so a reload finds the same answer.
    return redirect(f"/?run={arbiter.start('parrot', request.form['message'])}", 303)


@app.get("/answers/<request_id>")
def answer(request_id):
    return arbiter.stream_run(request_id)
