import dataclasses
import datetime
import decimal
import inspect
import uuid
from unittest.mock import ANY

import pytest
from flask import request
from flask.json.provider import JSONProvider

from arbiter import Arbiter, ArbiterError, Event
from arbiter.errors import Conflict, NotFound
from arbiter.testing import read_events
from tests.support.postgres import new_key
from tests.support.server import ROOT


@dataclasses.dataclass
class Price:
    value: decimal.Decimal
    at: datetime.date


@pytest.fixture(params=["stored", "captured"])
def arbiter(request, host):
    """What a test sees while it captures is what production does."""
    if request.param == "stored":
        yield host.arbiter
    else:
        with host.arbiter.capture():
            yield host.arbiter


def seen(events):
    return [(event.seq, event.type, event.data) for event in events]


def test_values_that_json_lacks_are_converted_as_the_app_does_and_keys_keep_their_order(
    arbiter, host
):
    data = {"z": Price(decimal.Decimal("1.10"), datetime.date(2030, 1, 2)), "a": uuid.UUID(int=7)}
    arbiter.publish("s", data)
    [event] = arbiter.read("s")
    assert event.data == host.app.json.loads(host.app.json.dumps(data))
    assert (list(event.data), list(event.data["z"])) == (["z", "a"], ["value", "at"])
    assert abs(event.time - datetime.datetime.now(datetime.UTC)).total_seconds() < 60


def test_an_apps_own_json_provider_converts(host):
    class Sets(JSONProvider):
        def dumps(self, value, **_):
            return str(sorted(value))

    host.app.json = Sets(host.app)
    host.arbiter.publish("s", {"ids": {2, 1}})
    assert host.arbiter.read("s")[0].data == {"ids": [1, 2]}


def test_a_batch_and_a_broadcast_are_stored_whole_or_not_at_all(arbiter):
    assert arbiter.publish_many("a", [{"data": 1}, {"type": "t", "data": 2}]) == range(1, 3)
    assert arbiter.broadcast(["a", "b", "a"], 3) == {"a": 3, "b": 1}
    assert arbiter.broadcast([], 3) == {}
    arbiter.close("never-written")
    with pytest.raises(Conflict, match="'never-written' is closed"):
        arbiter.broadcast(["a", "never-written"], 4)
    with pytest.raises(ArbiterError, match=r"events\[1\].data: is required"):
        arbiter.publish_many("a", [{"data": 4}, {}])
    assert seen(arbiter.read("a")) == [(1, "message", 1), (2, "t", 2), (3, "message", 3)]
    assert seen(arbiter.read("never-written")) == [(1, "stream.end", {"reason": "closed"})]


@pytest.mark.parametrize(
    ("asked", "seqs"),
    [
        ({"since_seq": 3}, [4, 5]),
        ({"last": 2}, [4, 5]),
        ({"last": 0}, []),
        ({"types": ["odd"], "last": 2}, [3, 5]),
        ({"types": ["even"], "last": 9}, [2, 4]),
        ({"limit": 2}, [1, 2]),
        ({"tenant": "other"}, []),
    ],
)
def test_read_narrows(arbiter, asked, seqs):
    arbiter.publish_many("s", [{"type": ["even", "odd"][n % 2], "data": n} for n in range(1, 6)])
    assert [event.seq for event in arbiter.read("s", **asked)] == seqs


def test_limit_and_delete(arbiter):
    arbiter.limit("s", max_events=2)
    arbiter.publish_many("s", [{"data": n} for n in range(3)])
    assert [event.type for event in arbiter.read("s", since_seq=0)] == [
        "stream.gap",
        *["message"] * 2,
    ]
    arbiter.delete("s")
    assert arbiter.read("s") == []
    with pytest.raises(NotFound):
        arbiter.delete("s")
    with pytest.raises(ArbiterError, match="max_events"):
        arbiter.limit("s", max_events=0)


def test_a_view_follows_one_stream_or_several(arbiter, host):
    host.app.add_url_rule("/both", "both", lambda: arbiter.stream(request.args.getlist("name")))
    arbiter.broadcast(["a", "b"], 1)
    arbiter.publish("a", 2)
    client = host.app.test_client()
    events = read_events(client.get("/feed/a", headers={"Last-Event-ID": "1"}))
    assert [(event.id, event.type, event.data) for event in events] == [("2", "message", 2)]
    both = read_events(client.get("/both?name=a&name=b"))
    assert [tuple(event.data.values()) for event in both] == [("a", 1, 1), ("a", 2, 2), ("b", 1, 1)]
    with pytest.raises(ArbiterError, match=r"400 BAD REQUEST.*1 to 100 streams"):
        read_events(client.get("/both"))


def test_a_view_resumes_reports_a_gap_and_stops_a_browser_at_the_end(arbiter, host):
    def get(path, last_id):
        return host.app.test_client().get(path, headers={"Last-Event-ID": last_id})

    host.app.add_url_rule("/both", "both", lambda: arbiter.stream(["a", "b"]))
    arbiter.broadcast(["a", "b"], 1)
    seen = read_events(get("/both", ""))[-1].id
    arbiter.publish_many("a", [{"data": 2}, {"data": 3}])
    assert [event.data["data"] for event in read_events(get("/both", seen))] == [2, 3]
    arbiter.limit("a", max_events=1)
    assert [event.type for event in read_events(get("/feed/a", "1"))] == ["stream.gap", "message"]
    assert get("/feed/a", "9").status_code == 409
    arbiter.close("a")
    assert get("/feed/a", "4").status_code == 204


@pytest.mark.parametrize(
    ("asked", "last_id", "sent"),
    [
        ({"from_line": -2}, "", ["2", "3", "done"]),
        ({}, "2", ["3", "done"]),
        ({"replay_limit": 1}, "", ["0", "dropped", "done"]),
    ],
)
def test_a_view_starts_a_log_where_it_is_asked_to(arbiter, host, asked, last_id, sent):
    host.app.add_url_rule("/log", "log", lambda: arbiter.stream_log("export", log.id, **asked))
    with arbiter.write_log("export") as log:
        log.write("0\n1\n2\n3\n")
    events = read_events(host.app.test_client().get("/log", headers={"Last-Event-ID": last_id}))
    assert [event.data.get("text", event.type) for event in events] == sent


def test_read_events_gives_what_has_come_since_it_last_looked(host):
    response = host.app.test_client().get("/feed/s")
    assert read_events(response) == []
    host.arbiter.publish_many("s", [{"data": n} for n in range(2500)])
    assert [event.data for event in read_events(response)] == list(range(2500))
    host.arbiter.close("s")
    assert [event.type for event in read_events(response)] == ["stream.end"]


def test_a_task_writes_a_run_and_a_log_that_views_serve(arbiter, host):
    host.app.add_url_rule("/log/<task>/<run_id>", "log", arbiter.stream_log)
    request_id = arbiter.open_run()
    with arbiter.write_run(request_id) as run, arbiter.write_log("export") as log:
        run.send("a")
        run.send(Event("progress", {"at": datetime.date(2030, 1, 2)}))
        print("one", file=log)
        assert arbiter.result(request_id, timeout=0).state == "running" and not run.cancelled
    result = arbiter.result(request_id)
    assert (result.state, result.text, result.error) == ("completed", "a", None)
    assert arbiter.cancel(request_id) is arbiter.cancel("unknown") is False
    client = host.app.test_client()
    events = read_events(client.get(f"/run/{request_id}"))
    assert [event.type for event in events] == ["request_received", "text", "progress", "done"]
    assert events[-1].data == {
        "ok": True,
        "content": "a",
        "duration_ms": ANY,
        "request_id": request_id,
    }
    line, done = read_events(client.get(f"/log/export/{log.id}"))
    assert (line.data["text"], done.data["status"]) == ("one", "ended")
    cancelled = arbiter.open_run()
    assert arbiter.cancel(cancelled) and arbiter.result(cancelled).state == "canceled"


def test_without_routes_every_method_works(hosts, database):
    host = hosts(database)
    host.arbiter.init_app(host.app, host.db, routes=False)
    host.app.add_url_rule("/run/<request_id>", "run", host.arbiter.stream_run)
    request_id = host.arbiter.start("echo", "hi there")
    assert host.arbiter.result(request_id).text == "hi there"
    client = host.app.test_client()
    assert read_events(client.get(f"/run/{request_id}"))[-1].data["ok"]
    answer = client.get("/v1/streams/a/b", headers={"Authorization": new_key(database)})
    assert answer.text == "our own 404" and host.app.blueprints == {}


def test_every_method_is_typed_and_documented():
    pages = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    for name, method in inspect.getmembers(Arbiter, inspect.isfunction):
        if not name.startswith("_"):
            assert method.__doc__ and "return" in method.__annotations__
            assert any(f"{before}{name}" in pages for before in ("`", "`@", "`with ")), name
