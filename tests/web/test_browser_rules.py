import contextlib

import pytest

from tests.support.dialects import DIALECTS, AgentRun, LoggedRun
from tests.support.server import Server

ORIGIN = {"Origin": "https://app.example"}


@pytest.fixture(scope="module")
def host(cluster):
    settings = {"ARBITER_PUBLIC_TENANT": "open", "ARBITER_CORS_ORIGINS": ORIGIN["Origin"]}
    with contextlib.closing(Server(cluster.new_database(), **settings)) as server:
        yield server.start()


@pytest.mark.parametrize("name", DIALECTS)
def test_the_public_tenants_streams_are_open_to_read_and_no_more(host, name):
    dialect, anyone = DIALECTS[name](host.api("open")), host.client()
    dialect.write("for all")
    with dialect.follow(via=anyone) as stream:
        assert dialect.read(stream, 1) == ["for all"]
    dialect.write("x", via=anyone, status=401)
    assert dialect.follow(via=host.client("atr_wrong")).status == 401
    if dialect.addressed:
        assert anyone.get(dialect.home).status_code == 401
        assert DIALECTS[name](host.api()).follow(via=anyone).status == 404


def test_the_public_tenant_has_pages_but_no_lists_or_tickets(host):
    run, anyone = LoggedRun(host.api("open")), host.client()
    assert anyone.get(run.write_path).status_code == 200
    assert anyone.get("/api/tasks").status_code == 401
    anyone.send_json("/v1/tickets", {"url": "/api/tasks"}, 401)


def test_a_listed_origin_may_send_our_headers_and_read_them(host):
    asked = {"Access-Control-Request-Headers": "authorization,idempotency-key,last-event-id"}
    preflight = host.client().options("/task-events", headers=ORIGIN | asked).headers
    assert preflight["Access-Control-Allow-Headers"] == asked["Access-Control-Request-Headers"]
    assert "POST" in preflight["Access-Control-Allow-Methods"]
    with host.api().follow("/task-events/stream", headers=ORIGIN) as stream:
        assert "X-AgentRail-Resume-Mode" in stream.headers["Access-Control-Expose-Headers"]
    for method in ("GET", "PUT"):
        refused = host.client().request(method, "/v1/requests", headers=ORIGIN)
        assert refused.headers["Access-Control-Allow-Origin"] == ORIGIN["Origin"]


def test_any_other_origin_gets_nothing(host, api):
    other = host.client().get("/healthz", headers={"Origin": "https://app.example.net"})
    assert "Access-Control-Allow-Origin" not in other.headers and other.headers["Vary"] == "Origin"
    assert "Access-Control-Allow-Origin" not in api.get("/healthz", headers=ORIGIN).headers


def test_a_browser_past_the_end_of_a_finished_run_is_given_an_id_to_stop_with(host):
    run = AgentRun(host.api("open"))
    run.finish()
    [position] = run.follow(via=host.client(), since_seq=2).frames
    assert run.follow(position.id, via=host.client()).status == 204
