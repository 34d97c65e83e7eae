from unittest.mock import Mock

import pytest
from shop.extensions import db

from arbiter.testing import read_events


def test_an_order_reaches_its_users_feed_and_no_other(client, log_in, published):
    order = client.post("/orders", data={"item": "tea"}).json
    assert [(event.type, event.data) for event in published] == [("order", order)]
    assert [event.data["item"] for event in read_events(client.get("/feed"))] == ["tea"]
    assert read_events(log_in("stranger").get("/feed")) == []


def test_a_feed_resumes_after_the_last_event_seen(client):
    for item in ("tea", "cake"):
        client.post("/orders", data={"item": item})
    tea, cake = read_events(client.get("/feed"))
    assert read_events(client.get("/feed", headers={"Last-Event-ID": tea.id})) == [cake]


def test_an_order_that_is_not_committed_is_never_announced(client, published, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(db.session, "commit", Mock(side_effect=OSError))
        client.post("/orders", data={"item": "tea"})
    client.post("/orders", data={"item": "cake"})
    assert [event.data["item"] for event in published] == ["cake"]


def test_an_order_needs_a_csrf_token(app, client, published, monkeypatch):
    monkeypatch.setitem(app.config, "WTF_CSRF_ENABLED", True)
    assert client.post("/orders", data={"item": "tea"}).status_code == 400
    assert published == []


def test_a_wrong_password_opens_no_feed(app, client):
    other = app.test_client()
    assert other.post("/login", data={"name": "buyer", "password": "guess"}).status_code == 401
    assert other.get("/feed").status_code == 401


def test_a_tab_that_still_has_the_cookie_gets_no_feed_after_a_logout(client, published):
    cookie = client.get_cookie("session").value
    client.post("/logout")
    client.set_cookie("session", cookie)
    assert client.get("/feed").status_code == 401
