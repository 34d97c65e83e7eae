import time

import pytest

from tests.support.dialects import LoggedRun, Session
from tests.support.postgres import sql


def ticketed(api, url, **options):
    return api.send_json("/v1/tickets", {"url": url} | options)["url"]


def test_a_ticket_reads_its_path_and_leaves_the_cursor_free(server, dialect):
    dialect.write("a", "b")
    answer = dialect.api.send_json("/v1/tickets", {"url": server.url + dialect.path})
    assert answer["url"] == f"{server.url}{dialect.path}?ticket={answer['ticket']}"
    assert abs(answer["expires_at"] - time.time() - 3600) < 30 and len(answer["ticket"]) < 160
    with dialect.follow(via=server.client(), ticket=answer["ticket"]) as stream:
        first = next(dialect.frames(stream))
    with dialect.follow(
        via=server.client(), ticket=answer["ticket"], last_event_id=first.id
    ) as rest:
        assert dialect.read(rest, 1) == ["b"]


def test_a_ticket_grants_nothing_else(server, api):
    session, browser = Session(api), server.client()
    url = ticketed(api, f"{session.write_path}?types=turn.started&types=turn.failed")
    ticket = url.rpartition("&")[2]
    assert browser.get(f"{url}&limit=5").status_code == 200
    for elsewhere in (
        f"{url}&types=input.message",
        f"{session.write_path}?types=turn.started&{ticket}",
        url.replace(session.id, Session(api).id),
    ):
        assert browser.get(elsewhere).status_code == 403
    assert browser.post(url, json=session.body("x")).status_code == 403
    assert browser.post(ticketed(api, "/v1/tickets"), json={"url": "/x"}).status_code == 403
    assert browser.get(url.replace("ticket=", "ticket=x")).status_code == 401


@pytest.mark.parametrize(
    "body",
    [{"url": "/x", "ttl_seconds": 86_401}, {"url": "x"}, {"url": "//[/"}, {"url": "/v1/sse"}, {}],
)
def test_a_bad_request_for_a_ticket_is_400(api, body):
    assert api.send_json("/v1/tickets", body, 400)["errors"][0]["location"].startswith("body.")


@pytest.mark.parametrize("how", ["expires", "its key is revoked"])
def test_a_ticket_ends_its_stream_when_it_dies(server, api, how):
    url = ticketed(api, LoggedRun(api).path, ttl_seconds=2 if how == "expires" else 600)
    stream = server.client().follow(url)
    if how != "expires":
        sql(
            server.database,
            "UPDATE arbiter.keys SET revoked_at = now() WHERE tenant = %s",
            [api.tenant],
        )
    assert list(stream) == []
    time.sleep(2 * (how != "expires"))  # With no hint sent, the other worker's cache has to lapse.
    assert server.client().follow(url).status == 401


def test_an_idempotency_key_holds_for_tickets_too(api):
    key = {"Idempotency-Key": "k"}
    api.send_json("/v1/tickets", {"url": "/a"}, headers=key)
    api.send_json("/v1/tickets", {"url": "/b"}, 409, headers=key)
