import re
from unittest.mock import Mock

import pytest
from shop.extensions import db

from arbiter.testing import read_events


def test_an_order_reaches_its_users_feed_and_no_other(client, order, log_in, published):
    tea = order("tea").json
    assert [(event.type, event.data) for event in published] == [("order", tea)]
    assert [event.data["item"] for event in read_events(client.get("/feed"))] == ["tea"]
    assert read_events(log_in("stranger").get("/feed")) == []


def test_a_repeated_post_makes_no_second_order(order, published):
    assert order("tea", key="same").json == order("tea", key="same").json
    assert len(published) == 1


def test_the_feed_goes_on_where_the_page_ends(client, order):
    order("<b>tea</b>")
    page = client.get("/").text
    order("cake")
    cursor = re.search(r'data-cursor="(.*?)"', page)[1]
    later = read_events(client.get("/feed", headers={"Last-Event-ID": cursor}))
    assert "&lt;b&gt;tea" in page and [event.data["item"] for event in later] == ["cake"]


def test_a_feed_resumes_after_the_last_event_seen(client, order):
    for item in ("tea", "cake"):
        order(item)
    tea, cake = read_events(client.get("/feed"))
    assert read_events(client.get("/feed", headers={"Last-Event-ID": tea.id})) == [cake]


def test_an_order_that_is_not_committed_is_never_announced(order, published, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(db.session, "commit", Mock(side_effect=OSError))
        order("tea")
    order("cake")
    assert [event.data["item"] for event in published] == ["cake"]


def test_an_order_needs_a_csrf_token(app, order, published, monkeypatch):
    monkeypatch.setitem(app.config, "WTF_CSRF_ENABLED", True)
    assert order("tea").status_code == 400
    assert published == []


def test_a_wrong_password_opens_no_feed(app, client):
    other = app.test_client()
    refusal = other.post("/login", data={"name": "buyer", "password": "guess"})
    assert refusal.status_code == 401 and 'value="buyer"' in refusal.text
    assert other.get("/feed").status_code == 401


def test_a_tab_of_an_earlier_login_does_nothing_as_the_next_user(client, published):
    old_tab = {"login": re.search(r'data-login="(.*?)"', client.get("/").text)[1]}
    client.post("/login", data={"name": "next", "password": "secret"})
    assert client.get("/feed", query_string=old_tab).status_code == 401
    for path in ("/orders", "/exports"):
        assert client.post(path, query_string=old_tab).status_code == 401
    client.post("/logout", query_string=old_tab)
    assert "Logged in as next" in client.get("/").text and published == []


def test_a_tab_that_still_has_the_cookie_gets_no_feed_after_a_logout(client, published):
    cookie = client.get_cookie("session").value
    client.post("/logout")
    client.set_cookie("session", cookie)
    assert client.get("/feed").status_code == 401
