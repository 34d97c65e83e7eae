"""Answers on DBOS's streams, as in its guide, and the steps of `durable_app` in a workflow."""

import json
import os

from dbos import DBOS
from flask import Flask, Response, request

from benchmarks.tokens import tokens

DATABASE_URL = os.environ["DATABASE_URL"]
DBOS(config={"name": "bench", "system_database_url": DATABASE_URL, "enable_otlp": False})
app = Flask(__name__)


@DBOS.step()
def model(asked_at):
    for token in tokens(asked_at):
        DBOS.write_stream("tokens", token)


@DBOS.workflow()
def respond(asked_at):
    model(asked_at)
    DBOS.close_stream("tokens")


@app.post("/api/chat")
def answer():
    asked_at = request.json["message"]["parts"][0]["text"]
    workflow_id = DBOS.start_workflow(respond, asked_at).get_workflow_id()
    read = DBOS.read_stream(workflow_id, "tokens")
    frames = (f"data: {json.dumps({'delta': token})}\n\n" for token in read)
    return Response(frames, mimetype="text/event-stream")


@DBOS.step()
def double(number):
    return 2 * number


@DBOS.workflow()
def steps(count):
    return sum(double(number) for number in range(count))


@app.get("/steps")
def take_steps():
    return f"total {steps(int(request.args['count']))}"


app.add_url_rule("/readyz", "ready", lambda: "")
DBOS.launch()
