"""What `POST /v1/orchestrate` may be asked, and where that shows again."""

import json

import pytest

from tests.support.dialects import AgentRun
from tests.support.sse import text_of


def said(content, role="user"):
    return {"role": role, "content": content}


def ask(api, body):
    """The answer's text, and the input that the run shows."""
    response = api.post("/v1/orchestrate", content=json.dumps(body))
    assert response.status_code == 200, response.text
    home = f"/v1/requests/{response.headers['X-Request-Id']}"
    return text_of(api.follow(f"{home}/events")), api.get(home).json()["input"]


@pytest.mark.parametrize(
    ("earlier", "data"),
    [
        ("Hi", {"user": 7, "b": [1.5, None], "a": 2**70}),
        ("NUL \0, half \ud83d and whole \U0001f600", "\0\udc00"),
        ("x" * 300_000, {"rows": [{"n": n} for n in range(30_000)]}),
        ([{"type": "text", "text": "x" * 1000}] * 300, None),
    ],
    ids=["small", "odd", "large", "parts"],
)
def test_a_conversation_and_its_data_are_kept_as_they_were_sent(api, earlier, data):
    messages = [said(earlier), said(None, "assistant") | {"tool_calls": []}, said("Say this")]
    asked = {"messages": messages, "data": data}
    assert ask(api, asked) == ("Say this", asked)


def test_a_message_is_a_conversation_of_one_and_a_producers_run_has_no_input(api):
    assert ask(api, {"message": "Hi"}) == ("Hi", {"messages": [said("Hi")], "data": None})
    assert api.get(AgentRun(api).home).json().keys() == {"request"}


@pytest.mark.parametrize(
    ("body", "status", "problem"),
    [
        ({}, 400, "body.message: is required"),
        ({"message": "a", "messages": [said("a")]}, 400, "not both"),
        ({"message": [said("a")]}, 400, "body.message: "),
        ({"messages": "a"}, 400, "body.messages: must be a list"),
        ({"messages": []}, 400, "body.messages: must be a list"),
        ({"messages": said("a")}, 400, "body.messages: must be a list"),
        ({"messages": ["a"]}, 400, "body.messages[0].role: "),
        ({"messages": [said("a"), {"content": "b"}]}, 400, "body.messages[1].role: "),
        ({"messages": [said(7)]}, 400, "body.messages[0].content: "),
        ({"messages": [said({"a": "x" * 200_000})]}, 400, "body.messages[0].content: "),
        ({"messages": [said("x" * 200_000), "a"]}, 400, "body.messages[1]"),
        ({"messages": [said("a")] * 10_001}, 413, "10,000 messages"),
        ({"message": "a", "data": float("nan")}, 400, "NaN"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_input_is_refused_by_name_and_starts_nothing(api, body, status, problem):
    response = api.post("/v1/orchestrate", content=json.dumps(body))
    assert (response.status_code, problem in response.json()["error"]) == (status, True), (
        response.text
    )
    assert api.get("/v1/requests").json()["requests"] == []


def test_the_agents_are_listed_for_the_tenants_that_may_run_them(serve, tmp_path):
    (agents := tmp_path / "agents.toml").write_text(
        '[agents.private]\nkind = "command"\nargv = ["true"]\ntenants = ["ours"]'
    )
    server = serve(app="wsgi:app", ARBITER_AGENTS=agents)
    listed = [server.api(tenant).get("/v1/agents").json() for tenant in ("ours", "theirs")]
    assert listed == [{"agents": ["echo", "index", "private"]}, {"agents": ["echo", "index"]}]
    assert server.client().get("/v1/agents").status_code == 401
