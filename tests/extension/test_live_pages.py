"""Snapshots, lists that change, and what `capture()` makes of a live page."""

import pytest
import sqlalchemy as sa
from flask import request
from sqlalchemy.orm import Session

from arbiter.errors import Conflict, Invalid, NotFound, SetupError
from arbiter.testing import read_events
from tests.support.postgres import sql

both_drivers = pytest.mark.parametrize("driver", ["psycopg2", "psycopg"])


@pytest.fixture
def feed(host):
    @host.app.get("/list")
    def listed():
        given = request.args
        viewer = {"name": given["viewer"]} if "viewer" in given else None
        names = given["names"].split()
        return host.arbiter.stream(names, last=1, reader=given.get("reader"), viewer=viewer)

    def get(names, cursor=None, **query):
        headers = {"X-Arbiter-Feed": "?"} | ({"Last-Event-ID": cursor} if cursor else {})
        query["names"] = names
        return host.app.test_client().get("/list", query_string=query, headers=headers)

    return get


@pytest.fixture(params=["stored", "captured"])
def either(request, host):
    if request.param == "stored":
        yield
    else:
        with host.arbiter.capture():
            yield


def data_of(response):
    with response:
        return sorted(event.data["data"] for event in read_events(response))


def add_order(host, note):
    with Session(host.db.engine) as other:
        other.add(host.Order(note=note))
        host.arbiter.publish("orders", note, session=other)
        other.commit()


@both_drivers
def test_a_snapshots_queries_see_the_moment_of_its_cursor(host, session):
    add_order(host, "first")
    loaded = session.scalars(sa.select(host.Order)).one()  # As a login check would.
    sql(host.url, "UPDATE orders SET note = 'edited'")
    with host.arbiter.snapshot(session, "orders") as cursor:
        add_order(host, "second")
        assert loaded.note == "edited"
        rows = session.scalars(sa.select(host.Order)).all()
    sql(host.url, "UPDATE orders SET note = 'later'")
    assert (cursor, [row.note for row in rows]) == ("1", ["edited"])
    with host.app.test_client().get(f"/feed/orders?last_event_id={cursor}") as response:
        assert [event.data for event in read_events(response)] == ["second"]
    session.add(host.Order())  # The session can write again, at its usual isolation.
    assert session.scalar(sa.text("SHOW transaction_isolation")) == "read committed"
    session.commit()


@both_drivers
def test_a_snapshot_takes_a_connection_and_a_hook_that_names_a_tenant(host, session):
    with host.db.engine.connect() as connection:
        connection.execute(sa.select(host.Order))
        with host.arbiter.snapshot(connection, "orders") as cursor:
            add_order(host, "first")
            assert (cursor, connection.execute(sa.select(host.Order)).all()) == ("0", [])
    name_tenant = "SELECT set_config('app.tenant', 'acme', true)"
    sa.event.listen(session(), "after_begin", lambda _s, _t, on: on.exec_driver_sql(name_tenant))
    with host.arbiter.snapshot(session, "orders"):
        assert session.scalar(sa.text("SHOW app.tenant")) == "acme"


@pytest.mark.parametrize(
    "before",
    [
        lambda host, session: session.add(host.Order()),
        lambda host, session: session.execute(sa.insert(host.Order)),
        lambda host, session: session.execute(sa.select(host.Order).with_for_update()),
        lambda host, session: session.execute(sa.text("SET LOCAL app.tenant = 'acme'")),
        lambda host, session: host.arbiter.publish("s", 1, session=session),
        lambda host, session: session.begin(),
    ],
)
def test_a_snapshot_leaves_alone_a_transaction_with_something_to_lose(host, session, before):
    before(host, session)
    transaction = session().get_transaction()
    with pytest.raises(SetupError, match="Commit it"), host.arbiter.snapshot(session, "s"):
        pass
    assert session().get_transaction() is transaction


def test_a_snapshot_that_could_not_be_exact_is_an_error(host, session):
    other = Session(sa.create_engine("sqlite://"))
    with pytest.raises(SetupError, match="own database"), host.arbiter.snapshot(other, "s"):
        pass
    with pytest.raises(SetupError, match="inside the"), host.arbiter.snapshot(session, "s"):
        session.commit()
    with pytest.raises(SetupError, match="only reads"), host.arbiter.snapshot(session, "s"):
        host.arbiter.publish("s", 1, session=session)
    with pytest.raises(sa.exc.DBAPIError, match="read-only"), host.arbiter.snapshot(session, "s"):
        session.add(host.Order())
    assert session.scalars(sa.select(host.Order)).all() == []


def test_a_snapshot_of_a_deleted_stream_waits_for_its_next_write(host, session, feed, either):
    host.arbiter.publish("a", "old")
    host.arbiter.delete("a")
    with host.arbiter.snapshot(session, ["a"]) as cursor:
        assert data_of(feed("a", cursor)) == []
    host.arbiter.publish("a", "new")
    assert data_of(feed("a", cursor)) == ["new"]


def test_a_named_readers_cursor_outlives_a_change_of_its_list(host, session, feed, either):
    host.arbiter.broadcast("abc", "seen")
    with host.arbiter.snapshot(session, ["b", "a"], reader="ann") as cursor:
        pass
    for name in "abc":
        host.arbiter.publish_many(name, [{"data": f"{name}{n}"} for n in (1, 2)])
    assert data_of(feed("b c", cursor, reader="ann")) == ["b1", "b2", "c2"]
    for other in ({}, {"reader": "bob"}):
        assert "not an id of this set" in feed("b c", cursor, **other).text
    assert feed("b c", f"{cursor}.1", reader="ann").status_code == 400


def test_a_changed_list_opens_with_a_cursor_that_misses_nothing(host, feed):
    def opening(response):
        with response:
            hashes = response.headers["X-Arbiter-Feed"].split()
            return next(response.iter_encoded()).decode().split()[1], hashes[3:]

    first, whose = opening(feed("a", reader="ann"))
    second, still = opening(feed("a b", first, reader="ann"))
    assert whose == still != opening(feed("a", reader="bob"))[1] != opening(feed("a"))[1] == []
    host.arbiter.publish_many("b", [{"data": 1}, {"data": 2}])
    assert data_of(feed("b", second, reader="ann")) == [1, 2]


def test_a_viewer_gets_each_streams_list_and_needs_a_reader(host, feed, either):
    with feed("a b", reader="ann", viewer="Ann") as response:
        events = read_events(response)
    alone = {"count": 1, "viewers": [{"name": "Ann"}]}
    assert {(e.type, e.data["stream"]) for e in events if e.data["data"] == alone} == {
        ("stream.viewers", "a"),
        ("stream.viewers", "b"),
    }
    assert "needs reader=" in feed("a", viewer="Ann").text
    assert "1 KiB" in feed("a", reader="ann", viewer="x" * 1024).text


def test_viewers_are_equal_in_any_order_of_keys_and_each_tenant_has_its_own(host):
    def view(viewer):
        with host.app.test_request_context():
            response = host.arbiter.stream("s", reader="ann", viewer=viewer)
        read_events(response)
        return response

    with view({"id": 1, "name": "Ann"}), view({"name": "Ann", "id": 1}):
        assert host.arbiter.viewers("s") == [{"id": 1, "name": "Ann"}]
        assert host.arbiter.viewers("s", tenant="other") == []


def test_redact_replaces_events_and_refuses_what_it_cannot(host, either):
    arbiter = host.arbiter
    arbiter.publish_many("s", [{"data": n} for n in (1, 2, 3)])
    arbiter.redact("s", range(1, 3))
    for name, seqs, error in (("s", [3, 4], Conflict), ("s", "3", Invalid), ("t", [1], NotFound)):
        with pytest.raises(error):
            arbiter.redact(name, seqs)
    assert [(e.type, e.data) for e in arbiter.read("s")] == [("stream.redacted", None)] * 2 + [
        ("message", 3)
    ]


def test_capture_records_signals_and_disconnects_apart_from_events(host):
    with host.arbiter.capture() as published:
        host.arbiter.signal("s", {"name": "Ann"}, type="typing")
        host.arbiter.disconnect("ann", for_good=True)
        assert host.arbiter.viewers("s") == []
    [signal], [disconnect] = published.signals, published.disconnects
    assert (signal.stream, signal.type, signal.data) == ("s", "typing", {"name": "Ann"})
    assert (disconnect.reader, disconnect.for_good, published) == ("ann", True, [])


def test_a_captured_snapshot_refuses_unsaved_objects_as_a_real_one_does(host, session):
    session.add(host.Order())
    with (
        host.arbiter.capture(),
        pytest.raises(SetupError, match="Commit it"),
        host.arbiter.snapshot(session, "s"),
    ):
        pass
