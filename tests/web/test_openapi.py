import re

import pytest
import requests
import schemathesis
from hypothesis import given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import CHECKS, load_all_checks

from arbiter import create_app
from arbiter.web import openapi
from tests.support.dialects import AgentRun, LoggedRun, NamedStream, Session

APP = create_app()
ROUTES = {
    (re.sub(r"<(\w+:)?(\w+)>", r"{\2}", rule.rule), method.lower())
    for rule in APP.url_map.iter_rules()
    for method in rule.methods - {"HEAD", "OPTIONS"}
    if not rule.endpoint.startswith("console.")
}
CONFORMANCE = """not_a_server_error status_code_conformance content_type_conformance
    response_schema_conformance"""


@pytest.fixture(scope="module")
def document():
    return APP.test_client().get("/openapi.json").json


def test_it_is_valid_and_describes_every_route_and_its_answer(document):
    schemathesis.openapi.from_dict(document).validate()
    described = {
        (path, method): op for path, ops in document["paths"].items() for method, op in ops.items()
    }
    assert document["openapi"] == "3.1.0" and described.keys() == ROUTES
    assert len({operation["operationId"] for operation in described.values()}) == len(ROUTES)
    for route, operation in described.items():
        assert operation["summary"] and min(operation["responses"]) < "300", route


def things(api, path):
    """Ids that exist, so that not every answer is a 404."""
    if "webhook" in path:  # This tenant gets no task event, so nothing is ever delivered.
        hook = {"url": "http://hook.test", "eventTypes": ["task.updated"], "secret": "s"}
        return {"subscription_id": api.send_json("/task-webhook-subscriptions", hook)["data"]["id"]}
    if "chat" in path:
        api.post("/v1/chat", json={"id": "c", "messages": [{"role": "user", "parts": []}]})
        return {"chat_id": "c"}
    made = [kind(api) for kind in (AgentRun, LoggedRun, Session, NamedStream)]
    for dialect in made:
        dialect.write("a")
    task = api.send_json("/v1/schedules", {"schedule": "in 9 weeks", "message": ""})[
        "scheduled_task"
    ]
    ids = {"request_id": made[0].id, "runId": made[1].id, "session_id": made[2].id}
    return ids | {"taskName": "build", "name": "orders", "task_id": task["id"]}


@pytest.mark.slow
@pytest.mark.parametrize(("path", "method"), sorted(ROUTES))
def test_generated_requests_get_no_500_and_no_answer_that_breaks_it(
    server, api, document, path, method
):
    load_all_checks()
    operation, existing = schemathesis.openapi.from_dict(document)[path][method], things(api, path)
    cases = [operation.as_strategy(generation_mode=mode) for mode in GenerationMode]
    takes_input = {"parameters", "requestBody"} & {
        k for k, v in document["paths"][path][method].items() if v
    }

    @settings(max_examples=10 if takes_input else 1)
    @given(st.one_of(cases) if takes_input else cases[0], st.booleans())
    def check(case, aims_at_nothing):
        if not aims_at_nothing:
            case.path_parameters = {
                k: existing.get(k, v) for k, v in (case.path_parameters or {}).items()
            }
        sent = case.as_transport_kwargs(server.url, headers=dict(api.headers))
        with requests.request(**sent, stream=True, timeout=30) as response:
            if "text/event-stream" in response.headers.get("Content-Type", ""):  # It may never end.
                assert (
                    "text/event-stream"
                    in document["paths"][path][method]["responses"]["200"]["content"]
                )
            else:
                case.validate_response(response, checks=CHECKS.get_by_names(CONFORMANCE.split()))

    check()


def test_the_document_is_built_once_for_an_app(monkeypatch):
    client = create_app().test_client()
    first = client.get("/openapi.json").json
    monkeypatch.delattr(openapi, "APISpec")
    assert client.get("/openapi.json").json == first
