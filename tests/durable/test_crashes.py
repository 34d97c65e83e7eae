"""Durable agents of every kind, under gunicorn, through kills and deploys."""

import pytest

from tests.durable.conftest import APP
from tests.support.model import DONE, chunk, response
from tests.support.postgres import sql
from tests.support.receiver import Receiver
from tests.support.runs import workers
from tests.support.waiting import until

pytestmark = pytest.mark.slow


def start(api, agent, notes):
    body = {"agent": agent, "message": "Hi", "data": notes.data}
    with api.follow("/v1/orchestrate", None, "POST", body) as stream:
        return f"/v1/requests/{stream.headers['X-Request-Id']}"


def paused(api, run):
    return until(lambda: api.get(run).json()["request"]["waiting_for"], what="the run to pause")


@pytest.mark.parametrize("agent", ["errand", "in_thread", "on_the_loop"])
def test_a_kill_at_each_place_repeats_no_stored_step_and_doubles_no_text(site, notes, agent):
    api = site.api("default")
    for place in (places := ["drafting", "mailing", "mailed"]):
        notes.hold(place)
    run = start(api, agent, notes)
    for place in places:
        notes.reached(place)
        site.kill()
        notes.release(place)
        site.start()
    assert paused(api, run) == {"name": "go", "data": {"n": 1}, "expires_at": None}
    assert api.metrics()["arbiter_agent_runs"] == 0
    assert run[-16:] in api.get("/v1/questions").text
    assert site.api().get("/v1/questions").json()["requests"] == []  # Another tenant's.
    api.send_json(f"{run}/answers", {"name": "go", "value": "yes"}, 200)
    events = list(api.follow(f"{run}/events"))
    assert events[-1].json["content"] == "Hello. Half and half. In doubt. Told yes."
    assert [notes.read().count(each) for each in ("planned", "drafting", "mailing")] == [1, 2, 1]
    steps = {int(each.id): each.json["name"] for each in events if each.event == "run.step"}
    assert list(steps.values()) == ["plan", "draft", "mail"]
    assert steps[next(e.json["after_seq"] for e in events if e.event == "run.rewound")] == "plan"
    spans = api.get(f"{run}/timeline").json()["spans"]
    assert ", ".join(f"{span['name']} {span['state']}" for span in spans) == (
        "1 interrupted, plan completed, 2 interrupted, draft completed, 3 interrupted, "
        "mail in doubt, 4 paused, go answered, 5 completed"
    )


def test_a_platforms_early_hand_over_waits_for_a_step_that_runs_once(serve, database, notes):
    server = serve(app=APP, PORT=1)
    notes.hold("mailing")
    start(api := server.api("default"), "errand", notes)
    notes.reached("mailing")
    notes.hold("mailed")
    notes.hold("drafting")
    start(api, "errand", notes)
    until(lambda: notes.read().count("drafting") == 2)
    server.process.terminate()
    states = "SELECT state FROM arbiter.runs ORDER BY stream_id"
    until(lambda: sql(database, states) == [("running",), ("queued",)])
    notes.release("mailing")
    assert server.process.wait(20) == 0 and sql(database, states) == [("queued",)] * 2
    assert sql(database, "SELECT state FROM arbiter.run_steps WHERE name = 'mail'") == [("done",)]


@pytest.mark.parametrize("agent", ["errand", "in_thread", "on_the_loop"])
def test_a_cancel_does_not_interrupt_a_step_that_runs_once(site, notes, agent):
    api = site.api("default")
    notes.hold("mailing")
    run = start(api, agent, notes)
    notes.reached("mailing")
    api.post(f"{run}/cancel")
    assert api.get(run).json()["request"]["state"] == "canceled"
    notes.release("mailing")
    row = """SELECT s.state, result FROM arbiter.run_steps s JOIN arbiter.runs USING (stream_id)
             WHERE request_id = %s AND name = 'mail'"""
    until(lambda: sql(site.database, row, [run[-16:]]) == [("done", '"mailing"')])
    assert "mailed" not in notes.read()
    api.send_json(f"{run}/answers", {"name": "go", "value": 1}, 409)


def test_the_route_takes_the_first_answer_even_before_its_question(site, notes):
    api = site.api("default")
    notes.hold("mailed")
    run = start(api, "errand", notes)
    for value, status in [(1, 200), (1, 200), (2, 409)]:
        api.send_json(f"{run}/answers", {"name": "go", "value": value}, status)
    api.send_json(f"{run}/answers", {"name": "t:1", "value": {"approved": True}}, 409)
    api.send_json(f"{run}/answers", {"name": "\0", "value": 1}, 400)
    site.api().send_json(f"{run}/answers", {"name": "go", "value": 1}, 404)
    notes.release("mailed")
    events = list(api.follow(f"{run}/events"))
    assert events[-1].json["content"].endswith("Told 1.")
    assert "resumed" not in [each.event for each in events]


def test_a_resumable_agents_event_is_stored_before_its_yield_returns(site, notes):
    api = site.api("default")
    notes.hold("freeze")
    body = {"agent": "charging", "message": "Hi", "data": notes.data}
    stream = api.follow("/v1/orchestrate", None, "POST", body)
    until((notes.folder / "frozen").exists)
    site.kill()
    stream.close()
    notes.release("freeze")
    site.start()
    run = f"/v1/requests/{stream.headers['X-Request-Id']}"
    assert list(api.follow(f"{run}/events"))[-1].json["ok"] and notes.read() == ["charged"]


def test_an_openai_agent_in_a_file_begins_its_answer_again_in_a_worker(serve, database, tmp_path):
    def model(request, sock):
        first = len(endpoint.requests) == 1
        sock.sendall(
            response(chunk({"content": "Half" if first else "Whole"}) + DONE * (not first))
        )
        if first:
            sock.recv(1)  # Until the worker is gone.

    with Receiver(model) as endpoint:
        table = f'kind = "openai"\nmodel = "m"\nbase_url = "{endpoint.url}"\ndurable = true'
        (file := tmp_path / "agents.toml").write_text(f"[agents.index]\n{table}")
        settings = {"ARBITER_AGENTS": file, "ARBITER_LEASE_SECONDS": 2, "no_proxy": "*"}
        api = serve(ARBITER_RUN_AGENTS="false", **settings).api()
        with workers(database, **settings) as work:
            first = work()
            stream = api.follow("/v1/orchestrate", None, "POST", {"message": "Hi"})
            next(each for each in stream if each.event == "text")
            first.process.kill()
            work()
            events = list(stream)
    assert events[0].event == "run.rewound" and events[-1].json["content"] == "Whole"
    assert endpoint.requests[1].json["messages"] == [{"role": "user", "content": "Hi"}]
