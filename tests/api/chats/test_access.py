"""Who may use a chat: behind a host's login, from which pages, and behind keys."""

import json
import uuid

import pytest
from flask import Blueprint
from flask_login import AnonymousUserMixin
from flask_wtf import CSRFProtect

from tests.api.chats.talking import LISTED_ORIGIN, chunks, text_in, turn
from tests.support.ai_sdk import texts_of

WRITES = [("POST", ""), ("POST", "/c/stop"), ("DELETE", "/c")]
READS = [("GET", ""), ("GET", "/c"), ("GET", "/c/stream")]


def statuses(client, routes, prefix="/api/chat", **options):
    return [
        client.request(method, prefix + path, json=turn(), **options).status_code
        for method, path in routes
    ]


@pytest.mark.parametrize("nobody", [None, "", False])
def test_nobody_gets_401(site, nobody):
    login = {"X-User": json.dumps(nobody)}
    assert statuses(site.client(), WRITES + READS, headers=login) == [401] * 6


def test_another_users_chat_looks_like_no_chat(site, user, log_in, gate):
    stream, other = user.ask(gate.step, "Whole"), log_in(site)
    assert statuses(other, READS[1:] + WRITES[1:]) == [404, 204, 204, 404] and other.chats() == []
    assert site.api("default").get("/v1/chat/c").status_code == 404
    gate.open()
    assert text_in(stream) == "Whole"


def test_odd_users_each_have_their_own_chats(site, log_in):
    names = [0, "Nonesuch", "null", "a", "A", "a ", 'a", "c', "\0", "\ud800", "é" * 1000]
    users = [log_in(site, name) for name in names]
    for number, each in enumerate(users):
        list(each.ask(f"{number}"))
    for number, each in enumerate(users):
        assert texts_of(each.messages())[1] == f"{number}" and len(each.chats()) == 1


def test_a_user_may_be_a_uuid_but_no_object_whose_text_is_its_address(host, caplog):
    users = [uuid.UUID(int=7), AnonymousUserMixin()]
    client = host(user=lambda: users.pop(0))
    assert str(uuid.UUID(int=7)) in client.post("/api/chat", json=turn(script=None)).text
    assert client.post("/api/chat", json=turn()).status_code == 500
    assert "user() must return a str" in caplog.text


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://evil.test"},  # Even with `*` among the origins.
        {"Origin": "null"},
        {"Origin": "*"},
        {"Origin": "http://127.0.0.1:1", "Sec-Fetch-Site": "same-site"},
        {"Origin": f"{LISTED_ORIGIN}.evil.test", "Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_sites_page_can_neither_write_nor_read_with_the_cookie(user, headers):
    assert statuses(user, WRITES, headers=headers) == [403] * 3 and user.chats() == []
    assert "Access-Control-Allow-Credentials" not in user.get("/api/chat", headers=headers).headers


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"Origin": "http://app.test:8000", "Host": "app.test:8000"},
        {"Origin": "https://app.test", "Host": "app.test"},  # A proxy has ended TLS.
        {"Origin": "https://app.test", "Sec-Fetch-Site": "same-origin"},  # It has changed the host.
        {"Origin": LISTED_ORIGIN, "Sec-Fetch-Site": "cross-site"},
    ],
)
def test_the_apps_own_pages_and_listed_ones_can_write(user, headers):
    assert statuses(user, WRITES, headers=headers) == [200, 204, 204]


def test_a_listed_origin_may_send_its_cookie_and_read_every_answer(site, user):
    origin, nobody = {"Origin": LISTED_ORIGIN}, site.client()
    asking = origin | {"Access-Control-Request-Headers": "content-type"}
    for method, path in WRITES:
        preflight = nobody.options(f"/api/chat{path}", headers=asking)
        assert preflight.is_success and method in preflight.headers["Access-Control-Allow-Methods"]
        assert preflight.headers["Access-Control-Allow-Headers"] == "content-type"
    sent = user.post("/api/chat", json=turn(), headers=origin)
    for answer in (preflight, sent, nobody.get("/api/chat", headers=origin)):
        assert answer.headers["Access-Control-Allow-Origin"] == LISTED_ORIGIN
        assert answer.headers["Access-Control-Allow-Credentials"] == "true"


@pytest.mark.parametrize("exempt", [False, True])
def test_flask_wtf_lets_a_chat_through_once_our_blueprints_are_exempt(host, exempt):
    client = host(SECRET_KEY="s")
    csrf = CSRFProtect(client.application)
    for blueprint in host.arbiter.blueprints * exempt:
        csrf.exempt(blueprint)
    answer = client.post("/api/chat", json=turn("Through"))
    assert ("Through" if exempt else "The CSRF token is missing.") in answer.text


def test_a_blueprint_of_another_tenant_has_other_chats_and_may_be_nested(host):
    client, outer = host(), Blueprint("outer", __name__)
    inner = host.arbiter.chat_blueprint("scripted", lambda: "me", tenant="other")
    outer.register_blueprint(inner, url_prefix="/chat")
    client.application.register_blueprint(outer, url_prefix="/other")
    assert "There" in client.post("/other/chat/", json=turn("There")).text
    assert [client.get(f"/{at}/chat/c").status_code for at in ("other", "api")] == [200, 404]


def test_with_no_errorhandler_an_exceptions_words_stay_private(host):
    answer = host().post("/api/chat", json=turn({"fail": "private"})).text
    assert "The answer failed." in answer and "said no" not in answer


def test_behind_keys_the_body_names_the_agent_and_the_chats_are_the_tenants(site):
    api = site.api()
    assert text_in(api.follow("/v1/chat", None, "POST", turn(text="Say it"))) == "Say it"
    told = api.follow("/v1/chat", None, "POST", turn(script=None, agent="scripted"))
    assert json.loads(text_in(told))["data"]["user"] is None
    assert api.send_json("/v1/chat", turn(agent="none"), 404) == {"error": "agent 'none' not found"}
    assert statuses(site.api(), READS[1:], "/v1/chat") == [404, 204]
    assert statuses(site.api(api.tenant), READS + WRITES[1:], "/v1/chat") == [200] * 3 + [204] * 2


@pytest.mark.parametrize(
    ("scope", "expected"),
    [
        (None, [401] * 6),
        ("agents:run", [403, 403, 403, 200, 204, 403]),
        ("events:read", [200, 200, 200, 403, 403, 403]),
        ("events:write", [403, 403, 403, 403, 204, 204]),
    ],
)
def test_each_route_needs_its_scope(site, scope, expected):
    owner = site.api()
    owner.post("/v1/chat", json=turn())
    api = site.api(owner.tenant, scopes=[scope]) if scope else site.client()
    assert statuses(api, READS + WRITES, "/v1/chat") == expected


def test_a_ticket_reads_its_one_url(site):
    api, browser = site.api(), site.client()
    api.post("/v1/chat", json=turn())
    for path, expected in [("", [200, 403, 403]), ("/c/stream", [403, 403, 200])]:
        ticket = {"ticket": api.send_json("/v1/tickets", {"url": f"/v1/chat{path}"})["ticket"]}
        assert statuses(browser, READS + WRITES, "/v1/chat", params=ticket) == expected + [403] * 3


def test_a_turn_that_is_sent_again_under_its_idempotency_key_is_the_same_answer(site):
    api, body, once = site.api(), turn(), {"Idempotency-Key": "k"}
    first, again = (chunks(api.follow("/v1/chat", None, "POST", body, once)) for _ in range(2))
    assert first == again
