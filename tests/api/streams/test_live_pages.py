"""Signals, viewers and redaction, between real workers."""

import contextlib
import time

import pytest

from arbiter.client import Client
from tests.support.fronts import pgbouncer
from tests.support.postgres import sql
from tests.support.waiting import until

HOME = "/v1/streams/room"


@pytest.fixture
def two(serve):
    """Clients of two servers that share a database, and a short lease."""
    servers = [serve(ARBITER_LEASE_SECONDS=2) for _ in range(2)]
    return servers, [each.api("default") for each in servers]


def view(api, user):
    return api.follow(f"/probe/view/{user}", stream="room")


def next_names(frames):
    frame = frames.one()
    assert (frame.event, frame.id) == ("stream.viewers", None)
    assert frame.json["count"] == len(frame.json["viewers"])
    return [viewer["name"] for viewer in frame.json["viewers"]]


@pytest.mark.slow
def test_viewers_and_signals_cross_workers_and_outlast_a_reload_but_not_a_kill(two):
    (first, second), (here, there) = two
    with Client(first.url, here.key) as client, view(here, "ann") as ann:
        assert next_names(ann) == ["ann"]
        with view(there, "bob") as bob, view(there, "ann") as other_tab:
            assert next_names(bob) == next_names(other_tab) == next_names(ann) == ["ann", "bob"]
            assert client.viewers("room") == [{"name": "ann"}, {"name": "bob"}]
        until(lambda: second.probe()["readers"] == 0)
        with view(there, "bob") as bob, view(there, "nobody") as plain:
            assert next_names(bob) == ["ann", "bob"]
            client.signal("room", {"name": "é\n"}, type="typing")
            for frame in (ann.one(), bob.one(), plain.one()):  # The reload sent Ann nothing.
                assert (frame.id, frame.event, frame.json) == (None, "typing", {"name": "é\n"})
            assert sql(first.database, "SELECT FROM arbiter.events") == []
            with view(here, "cy") as cy:
                assert next_names(cy) == next_names(ann) == ["ann", "bob", "cy"]
            assert next_names(ann) == ["ann", "bob"]
            second.kill()
            assert next_names(ann) == ["ann"]


@pytest.mark.slow
def test_a_crowd_is_counted_whole_listed_in_part_and_told_once_a_second(serve, database):
    with pgbouncer(database) as pooled, contextlib.ExitStack() as stack:
        here, there = (serve(database=pooled).api("default") for _ in range(2))
        frames, began = stack.enter_context(view(here, "ann")), time.monotonic()
        for number in range(130):
            stack.enter_context(there.socket(f"/probe/view/user{number}?stream=room"))
        lists = [frames.one().json]
        while lists[-1]["count"] < 131:
            lists.append(frames.one().json)
        assert len(lists) <= time.monotonic() - began + 2
        assert len(lists[-1]["viewers"]) == 100
        assert lists[-1]["viewers"][0] == {"name": "ann"}
        assert len(here.get(f"{HOME}/viewers").json()["viewers"]) == 131


def test_a_signal_follows_each_readers_format_and_filter(api):
    with (
        api.follow(f"{HOME}/sse", format="text") as text,
        api.follow(f"{HOME}/sse", types="b") as filtered,
        api.follow("/v1/sse", stream=["room", "other"]) as many,
    ):
        api.send_json(f"{HOME}/signals", {"type": "a", "data": "x\ny"}, 204)
        assert text.one().raw == "event: a\ndata: x\ndata: y"
        assert many.one().raw == 'event: a\ndata: {"stream":"room","data":"x\\ny"}'
        api.send_json(f"{HOME}/signals", {"type": "b", "data": "é" * 2047}, 204)
        assert filtered.one().json == "é" * 2047


def test_a_notify_from_another_client_cannot_forge_a_frame(api, server):
    api.send_json(f"{HOME}/events", {"data": 1})
    [(key,)] = sql(
        server.database, "SELECT key FROM arbiter.streams WHERE tenant = %s", [api.tenant]
    )
    with api.follow(f"{HOME}/sse", last=0) as frames:
        for rest in ("", "a", "a 1\nid: 9", "a\nb 1", "stream.redacted x", "sound 1"):
            sql(server.database, "SELECT pg_notify('arbiter_signals', %s)", [f"- {key} {rest}"])
        assert frames.one().raw == "event: sound\ndata: 1"


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("signals", {"data": "x" * 4095}, 413, "4 KiB"),
        ("signals", {"type": "stream.viewers", "data": 1}, 400, "the server's"),
        ("signals", {}, 400, "body.data"),
        ("redact", {"seqs": [0]}, 400, "body.seqs[0]"),
        ("redact", {"seqs": [1] * 10_001}, 413, "body.seqs"),
        ("redact", {"seqs": [1, 2]}, 409, "beyond the last seq"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(api, route, body, status, cause):
    api.send_json(f"{HOME}/events", {"data": 1})
    assert cause in str(api.send_json(f"{HOME}/{route}", body, status))
    assert [event["data"] for event in api.get(f"{HOME}/events").json()["events"]] == [1]


def test_redacted_events_keep_their_seqs_and_lose_their_words(api, server):
    with Client(server.url, api.key) as client:
        client.publish_many("room", [{"type": "said", "data": w} for w in ("a", "secret", "c")])
        client.post(f"{HOME}/close")
        client.redact("room", [2, 4])
        client.redact("room", [2])
        assert [(m.id, m.type, m.data) for m in client.follow(f"{HOME}/sse", types="said")] == [
            ("1", "said", "a"),
            ("2", "stream.redacted", None),
            ("3", "said", "c"),
            ("4", "stream.end", {"reason": "closed"}),
        ]
    assert sql(server.database, "SELECT FROM arbiter.events WHERE data = '\"secret\"'") == []


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_a_stalled_reader_is_not_sent_a_copy_from_before_the_redaction(serve, database, pooled):
    with pgbouncer(database) if pooled else contextlib.nullcontext(database) as url:
        reading, writing = (serve(database=url).api("default") for _ in range(2))
        writing.send_json(f"{HOME}/events", [{"data": "x" * 4000}] * 2500)
        writing.send_json(f"{HOME}/events", {"data": "secret"})
        replaying = reading.socket(f"{HOME}/sse", receive_buffer=4096)
        live = reading.socket(f"{HOME}/sse?last=0", receive_buffer=4096)
        with replaying, live, reading.follow(f"{HOME}/sse", last=0) as witness:
            assert replaying.recv(1) and live.recv(1)
            for data in ("x" * 3_000_000, "x" * 3_000_000, "secret"):
                writing.send_json(f"{HOME}/events", {"data": data})
                assert witness.one().json == data
            writing.send_json(f"{HOME}/redact", {"seqs": [2501, 2504]}, 204)
            writing.send_json(f"{HOME}/close", status=204)
            assert witness.one().event == "stream.end"
            for sock, redacted in ((replaying, 2), (live, 1)):
                sent = bytearray()
                while b"stream.end" not in sent[-200:]:
                    sent += sock.recv(2**20)
                assert b"secret" not in sent
                assert sent.count(b"event: stream.redacted") == redacted
