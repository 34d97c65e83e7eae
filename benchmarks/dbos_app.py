"""Answers on DBOS's streams, as its guide has them: a step writes, and the view reads."""

import json
import os

from dbos import DBOS
from flask import Flask, Response, request

from benchmarks.tokens import tokens

DBOS(config={"name": "bench", "system_database_url": os.environ["DATABASE_URL"]})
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


app.add_url_rule("/readyz", "ready", lambda: "")
DBOS.launch()
