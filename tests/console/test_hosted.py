"""The console inside a host."""

import pytest
from flask import Flask, redirect, request
from playwright.sync_api import expect

from arbiter import Arbiter
from arbiter.errors import SetupError
from tests.console.using import click, forgive, rows

API = "/ops/console-api"


@pytest.fixture
def host(arbiter, database):
    """Its console shares a prefix with the routes that take keys."""

    def host(allow, **options):
        app = Flask("host")
        app.config.update(DATABASE_URL=database, ARBITER_CORS_ORIGINS="*")
        arbiter.init_app(app, url_prefix="/ops")
        app.register_blueprint(arbiter.console_blueprint(allow, **options), url_prefix="/ops")
        return app.test_client()

    host.arbiter = arbiter
    return host


def test_an_admin_works_in_it_with_no_key_until_the_login_ends(serve, page, complaints):
    server = serve(app="tests.console.app:app", ready_path="/")
    page.context.add_cookies([{"name": "role", "value": "admin", "url": server.url}])
    page.goto(f"{server.url}/admin/streams")
    expect(page.get_by_role("figure", name="Workers").locator("strong")).to_have_text("1")
    expect(page.get_by_role("button", name="Sign out")).to_be_hidden()
    click(page, "Streams", "link")
    click(page, "Publish")
    rows(page).to_have_text(['{"hello":"world"}'])
    click(page, "Runs", "link")
    page.get_by_label("Message").fill("Hello")
    click(page, "Ask")
    expect(page.get_by_label("Answer")).to_have_text("Hello")

    page.context.clear_cookies()
    click(page, "Streams", "link")
    expect(page.locator("main")).to_contain_text("you may not use this console")
    forgive(complaints, "403")


def test_every_one_of_its_routes_asks_the_hosts_rule(host):
    client = host(lambda: False)
    rules = [rule for rule in client.application.url_map.iter_rules() if "console" in rule.endpoint]
    assert len(rules) > 40
    for rule in rules:
        path = rule.build(dict.fromkeys(rule.arguments, 1))[1]
        for method in rule.methods:
            assert client.open(path, method=method).status_code == 403, (method, path)


def test_it_has_one_tenant_and_opens_nothing_else(host):
    client = host(lambda: True, tenant="mine")
    for tenant in ("mine", "theirs"):
        host.arbiter.publish(tenant, 1, tenant=tenant)
    listed = client.get(f"{API}/v1/streams", headers={"Origin": "https://other.test"})
    assert [stream["name"] for stream in listed.json["streams"]] == ["mine"]
    assert listed.headers["Cache-Control"] == "no-store"
    assert "Access-Control-Allow-Origin" not in listed.headers
    foreign = client.delete(f"{API}/v1/streams/mine", headers={"Origin": "https://other.test"})
    assert foreign.status_code == 403
    assert client.post(f"{API}/v1/tickets", json={"url": "/"}).status_code == 404
    assert client.get("/ops/v1/streams").status_code == 401
    assert not [path for path in client.get("/ops/openapi.json").json["paths"] if "console" in path]


@pytest.mark.parametrize(
    ("allow", "status"), [(lambda: redirect("/login"), 302), (lambda: request.get_json, 500)]
)
def test_a_redirect_or_a_method_that_was_not_called_admits_nobody(host, allow, status):
    assert host(allow).get(f"{API}/v1/streams").status_code == status


def test_a_rule_that_is_no_function_is_refused():
    with pytest.raises(SetupError, match="allow must be a function"):
        Arbiter().console_blueprint(True)
