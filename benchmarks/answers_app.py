"""Answers as an Arbiter user serves them."""

from flask import request

from arbiter import Arbiter, create_app
from benchmarks.tokens import tokens

arbiter = Arbiter()
app = create_app(arbiter=arbiter)


@arbiter.agent("model")
def model(run):
    yield from tokens(run.message)


@app.get("/answer")
def answer():
    return arbiter.stream_run(arbiter.start("model", request.args["begin"]))
