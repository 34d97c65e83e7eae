"""Answers on DBOS's streams, as its guide has them: a step writes, and the view reads."""

import json
import os

from dbos import DBOS
from flask import Flask, Response, request

from benchmarks.tokens import tokens

DBOS(config={"name": "bench", "system_database_url": os.environ["DATABASE_URL"]})
app = Flask(__name__)


@DBOS.step()
def model(begin):
    for token in tokens(begin):
        DBOS.write_stream("tokens", token)


@DBOS.workflow()
def respond(begin):
    model(begin)
    DBOS.close_stream("tokens")


@app.get("/answer")
def answer():
    workflow_id = DBOS.start_workflow(respond, request.args["begin"]).get_workflow_id()
    read = DBOS.read_stream(workflow_id, "tokens")
    frames = (f"data: {json.dumps({'delta': token})}\n\n" for token in read)
    return Response(frames, mimetype="text/event-stream")


app.add_url_rule("/readyz", "ready", lambda: "")
DBOS.launch()
