"""Which parameters a ticket's holder may add."""

import asyncio
import re

import pytest
from flask import request
from marshmallow import Schema, fields

from arbiter import Scope, current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.inputs import query
from tests.support.postgres import new_key
from tests.support.server import ROOT


@pytest.fixture
def status(app, database):
    """Gets a ticket for a URL, and gives the status of that URL with parameters added."""
    key = {"Authorization": new_key(database, "default")}

    def status(url, added):
        client = app.test_client()
        ticketed = client.post("/v1/tickets", json={"url": url}, headers=key).json["url"]
        return client.get(f"{ticketed}&{added}").status_code

    return status


def test_a_ticket_lists_all_users_chats_only_if_it_pins_that(status):
    for added in ("all_users=true", "all%5Fusers=1", "limit=1&all_users=on"):
        assert status("/v1/chat", added) == status("/v1/chat/", added) == 403
    assert status("/v1/chat?all_users=false", "all_users=true") == 403
    assert status("/v1/chat?all_users=true", "limit=1") == 200


def test_a_parameter_that_the_route_does_not_read_may_be_added(status):
    assert status("/v1/chat", "_=1700000000") == 200


def test_cursors_paging_and_filters_may_be_added_on_every_route(app, status):
    paths = app.test_client().get("/openapi.json").json["paths"]
    refused = {
        each["name"]
        for path, methods in paths.items()
        for each in methods.get("get", {}).get("parameters", ())
        if each["in"] == "query"
        and status(re.sub(r"\{\w+\}", "1", path) + "?stream=-" * (path == "/v1/sse"), each["name"])
        == 403
    }
    assert {"all_users", "stream"} <= refused
    released = """after_sequence before before_sequence cursor eventTypes exclude format from
        heartbeatSeconds last last_event_id limit prefix replay_limit since since_id since_seq
        taskId task_id types"""
    assert refused.isdisjoint(released.split())


@pytest.mark.parametrize("checked_earlier", [False, True])
def test_a_new_routes_parameter_must_be_pinned(app, status, checked_earlier):
    api, schema = Api("new"), Schema.from_dict({"wide": fields.Boolean(data_key="withSecrets")})
    api.get("/new")(requires(Scope.EVENTS_READ)(query(schema)(lambda **given: given)))
    app.register_blueprint(api)
    if checked_earlier:
        app.before_request(requires(Scope.EVENTS_READ)(lambda: None))
    assert status("/new", "withSecrets=1") == 403 and status("/new?withSecrets=1", "") == 200


def test_no_route_reads_a_parameter_that_it_has_not_declared():
    reading = re.compile(r"\.(args|query_string)\b|request\.values[.\[]|QUERY_STRING")
    sources = [*(ROOT / "arbiter/api").rglob("*.py"), *(ROOT / "arbiter/web").glob("*.py")]
    readers = {source.name for source in sources if reading.search(source.read_text())}
    assert readers == {"auth.py", "feeds.py", "inputs.py", "sse.py"}  # The second only hashes them.


def test_a_hosts_view_takes_any_parameter_unless_it_lists_those_that_may_be_added(app, status):
    def view():
        return dict(request.args)

    app.add_url_rule("/any", "any", requires(Scope.EVENTS_READ)(view))
    app.add_url_rule("/few", "few", requires(Scope.EVENTS_READ, ticket_may_add=["page"])(view))
    app.add_url_rule("/one", "one", requires(Scope.EVENTS_READ, ticket_may_add="page")(view))
    assert status("/any", "page=2&user=7") == 200
    for path in ("/few", "/one"):
        assert status(f"{path}?user=7", "page=2&last_event_id=3") == 200
        assert status(path, "user=7") == status(path, "limit=5") == 403


def test_an_async_view_may_require_a_key(app, status):
    app.async_to_sync = lambda view: lambda: asyncio.run(view())  # In place of Flask's extra.

    @app.get("/async")
    @requires(Scope.EVENTS_READ)
    async def view():
        return current_tenant()

    assert status("/async", "") == 200 and app.test_client().get("/async").status_code == 401
