"""NaN, the infinities and overlong numbers in a run's events."""

import json
from dataclasses import dataclass
from math import inf, nan

import pytest

from arbiter import Event
from tests.support.model import ask, chunk
from tests.support.postgres import new_key
from tests.support.receiver import Receiver
from tests.support.waiting import until


@dataclass
class Mean:
    value: float


GIVEN = {"rows": [nan, inf, (-inf, 1.5)], "mean": Mean(nan), "NaN": 'a \\" NaN, -Infinity\\'}
STORED = {"rows": [None, None, [None, 1.5]], "mean": {"value": None}, "NaN": GIVEN["NaN"]}


@pytest.mark.parametrize("writer", ["agent", "task"])
def test_a_number_that_json_lacks_becomes_null(app, arbiter, writer):
    events = [Event("result", GIVEN), Event("result", nan)]
    app.add_url_rule("/<request_id>", "run", arbiter.stream_run)
    if writer == "agent":
        arbiter.agent("a")(lambda run: events)
        request_id = arbiter.start("a", "Hi")
    else:
        with arbiter.write_run(request_id := arbiter.open_run()) as run:
            for event in events:
                run.send(event)
    assert arbiter.result(request_id, 20).state == "completed"
    sent = app.test_client().get(f"/{request_id}").text
    assert f"data: {json.dumps(STORED, separators=(',', ':'))}\n" in sent and "data: null\n" in sent


def test_nan_among_a_models_arguments_becomes_null():
    call = {"id": "a", "function": {"name": "look", "arguments": {"x": nan}}}
    with Receiver() as endpoint:
        [called] = ask(endpoint, chunk({"tool_calls": [call]}, "tool_calls")).events("tool_call")
    assert called["arguments"] == '{"x":null}'


def test_a_literal_nan_that_is_posted_to_a_run_is_400(api):
    path = f"/v1/requests/{api.send_json('/v1/requests')['request']['request_id']}/events"
    assert "NaN" in api.send_json(path, {"type": "result", "data": [nan]}, 400)["error"]


def test_a_number_too_long_for_python_is_infinite(app, arbiter, database):
    client, long = app.test_client(), "9" * 5000
    client.environ_base["HTTP_AUTHORIZATION"] = f"Bearer {new_key(database, 'default')}"
    arbiter.agent("a", durable=True)(lambda run: repr(run.ask("n")))
    home = f"/v1/requests/{(request_id := arbiter.start('a', 'Hi'))}"
    until(lambda: arbiter.result(request_id, 0).waiting_for)
    assert client.post(f"{home}/answers", data=f'{{"name":"n","value":{long}}}').status_code == 200
    assert arbiter.result(request_id, 20).text == "inf"
    assert client.get(f"{home}/timeline").json["spans"][1]["state"] == "answered"
    client.post("/v1/streams/s/events", data=f'{{"data":[1,-{long}]}}')
    assert arbiter.read("s")[0].data == [1, -inf]
