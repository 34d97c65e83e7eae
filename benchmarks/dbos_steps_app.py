"""The same steps as in `durable_app`, in a workflow of DBOS's."""

import os

from dbos import DBOS
from flask import Flask, request

DBOS(
    config={
        "name": "bench",
        "system_database_url": os.environ["DATABASE_URL"],
        "enable_otlp": False,
    }
)
app = Flask(__name__)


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
