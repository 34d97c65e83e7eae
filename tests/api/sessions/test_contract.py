import asyncio
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from everruns_sdk import Everruns

from tests.support.dialects import Session

TYPES = ["turn.started", "output.message.delta", "turn.completed"]


@pytest.fixture
def session(api):
    return Session(api)


def write(session, *types):
    events = [{"type": name, "data": {}} for name in types]
    return session.api.send_json(session.write_path, events)["data"]


def test_connected_comes_first_and_every_event_has_a_retry_and_an_envelope(api, session):
    assert re.fullmatch("sess_[0-9a-f]{32}", session.id)
    event = {"type": "turn.started", "data": {"a": 1}, "context": {"turn_id": "t"}}
    [receipt] = api.send_json(session.write_path, event)["data"]
    write(session, "session.idled")
    with api.follow(session.path.replace("sess_", "session_")) as stream:
        connected, first, second = stream.take(3)
    assert connected.raw == 'retry: 100\nevent: connected\ndata: {"status":"connected"}'
    assert re.fullmatch("event_[0-9a-f]{32}", first.id) and first.id < second.id
    assert (first.id, first.event, first.retry) == (receipt["id"], "turn.started", "100")
    envelope = first.json
    assert datetime.fromisoformat(envelope.pop("ts")).tzinfo
    assert envelope == event | receipt | {"session_id": session.id} and receipt["sequence"] == 1
    assert second.json["context"] == {} and api.get(session.home).json()["status"] == "idle"


def test_an_idle_streams_retry_grows_until_the_cycle_ends_it(serve):
    server = serve(ARBITER_HEARTBEAT_SECONDS=0.1, ARBITER_CYCLE_SECONDS=3)
    session = Session(server.api())
    stream = session.follow()
    assert [next(stream.frames).retry for _ in range(5)] == ["100", "200", "400", "500", "500"]
    session.write("a")
    assert stream.one().retry == "100" and next(stream.frames).retry == "200"
    [last] = stream
    data = '{"reason":"connection_cycle","retry_ms":100}'
    assert last.raw == f"retry: 100\nevent: disconnecting\ndata: {data}"


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"types": TYPES[::2]}, TYPES[::2]),
        ({"exclude": TYPES[1]}, TYPES[::2]),
        ({"types": TYPES[1:], "exclude": TYPES[1]}, TYPES[2:]),
        ({"types": TYPES[2:] * 25}, TYPES[2:]),
        ({"types": ""}, TYPES),
        ({"exclude": "", "since_id": "", "after_sequence": ""}, TYPES),
        ({"types": ["", TYPES[0]], "exclude": ["", ""]}, TYPES[:1]),
    ],
)
def test_types_narrow_and_exclude_removes_in_replay_and_live(session, params, expected):
    write(session, *TYPES)
    with session.follow(**params) as stream:
        assert [frame.event for frame in stream.take(len(expected) + 1)[1:]] == expected
        write(session, *TYPES)
        assert [frame.event for frame in stream.take(len(expected))] == expected


def test_the_stream_starts_at_the_later_cursor_unless_last_event_id_is_given(api, session):
    ids = [receipt["id"] for receipt in write(session, *TYPES * 2)]

    def first(last_id=None, **params):
        with api.follow(session.path, last_id, **params) as stream:
            return stream.take(2)[1].json["sequence"]

    assert (first(after_sequence=0), first(after_sequence=2)) == (1, 3)
    assert first(after_sequence=2, since_id=ids[3]) == first(after_sequence=4, since_id=ids[0]) == 5
    assert first(ids[0], after_sequence=4) == first(ids[0], after_sequence=99) == 2
    with session.follow(after_sequence=6) as stream:
        write(session, TYPES[0])
        assert stream.take(2)[1].json["sequence"] == 7


def test_an_empty_parameter_of_a_page_or_of_the_list_is_absent(api, session):
    write(session, *TYPES)
    empty = "types=&exclude=&since_id=&after_sequence=&before_sequence=&limit=&turn_id="
    events = api.get(f"{session.write_path}?{empty}").json()["data"]
    assert [event["type"] for event in events] == TYPES
    listed = api.get("/v1/sessions?limit=&before=").json()["data"]
    assert [each["id"] for each in listed] == [session.id]


def test_bad_input_is_400_and_an_unknown_session_404(api, session):
    [foreign] = write(Session(api), "turn.started")
    write(session, "turn.started")
    for name, value in [
        ("types", "turn.unknown"),
        ("exclude", "connected"),
        ("types", TYPES[:1] * 26),
        ("exclude", TYPES[:1] * 26),
        ("since_id", "event_1"),
        ("since_id", foreign["id"]),
        ("after_sequence", "first"),
        ("after_sequence", -1),
        ("after_sequence", 2),
    ]:
        refused = session.follow(**{name: value})
        assert refused.status == 400 and name in refused.json()["errors"][0]["location"]
    assert api.follow("/v1/sessions/nonsense/sse").status == 400
    assert api.follow(f"/v1/sessions/sess_{'0' * 32}/sse").status == 404
    api.send_json(session.write_path, {"type": "turn.unknown", "data": {}}, 400)
    api.send_json(session.write_path, {"type": TYPES[0], "data": {}, "context": {"a": 1}}, 400)
    assert api.get(f"{session.write_path}?order_desc=true").status_code == 400


def test_the_setting_adds_types(serve):
    session = Session(serve(ARBITER_SESSION_EVENT_TYPES="my.own, other").api())
    write(session, "other", "my.own")
    with session.follow(types="my.own") as stream:
        assert stream.take(2)[1].json["sequence"] == 2


def test_a_page_keeps_the_newest_unless_a_forward_cursor_is_given(api, session):
    receipts = write(session, *TYPES * 3)

    def page(**params):
        answer = api.get(session.write_path, params=params).json()
        return [event["sequence"] for event in answer["data"]], answer["has_more"]

    assert page() == (list(range(1, 10)), False)
    assert page(limit=2) == ([8, 9], True)
    assert page(limit=2, before_sequence=3) == ([1, 2], False)
    assert page(limit=2, types=TYPES[0]) == ([4, 7], True)
    assert page(limit=3, types=TYPES[1]) == ([2, 5, 8], False)
    assert page(limit=2, after_sequence=0) == ([1, 2], True)
    assert page(since_id=receipts[5]["id"], exclude=TYPES[1]) == ([7, 9], False)
    assert page(after_sequence=2, before_sequence=5) == ([3, 4], False)
    assert page(before_sequence=0) == page(after_sequence=99) == ([], False)


def test_no_event_comes_in_the_100_ms_before_disconnecting_and_none_is_lost(serve):
    server = serve(ARBITER_CYCLE_SECONDS=0.5)
    session, stop, seen = Session(server.api()), threading.Event(), []

    def produce():
        while not stop.wait(0.005):
            write(session, "turn.started")

    def read_to_the_end(stream):
        *events, (closed_at, last) = [(time.monotonic(), frame) for frame in stream]
        seen.extend(frame for _, frame in events)
        assert closed_at - events[-1][0] >= 0.1
        return last.event, last.json["reason"]

    def connect():
        stream = session.follow(since_id=seen[-1].id if seen else "")
        seen.extend(stream.take(2)[1:])
        return stream

    with ThreadPoolExecutor(1) as pool:
        pool.submit(produce)  # It ends with an error if the server leaves first.
        try:
            for _ in range(2):
                assert read_to_the_end(connect()) == ("disconnecting", "connection_cycle")
            stream = connect()
            server.process.terminate()
            assert read_to_the_end(stream) == ("disconnecting", "interrupted")
        finally:
            stop.set()
    assert [frame.json["sequence"] for frame in seen] == list(range(1, len(seen) + 1))


def test_the_everruns_sdk_lists_filters_and_crosses_cycles_under_constant_writes(serve):
    server = serve(2, ARBITER_CYCLE_SECONDS=0.3)
    session = Session(server.api())
    connections = []

    async def scenario():
        async with Everruns(session.api.key, server.url) as client:
            stream = client.events.stream(session.id, exclude=[TYPES[1]])
            url_of = stream._build_url
            stream._build_url = lambda: connections.append(1) or url_of()

            def produce():
                while len(connections) < 6:
                    write(session, *TYPES)
                return write(session, "file.written")[0]["sequence"]

            producer, seen = asyncio.create_task(asyncio.to_thread(produce)), []
            async for event in stream:
                seen.append(event.sequence)
                if event.type == "file.written":
                    break
            await stream.aclose()
            last = await producer
            assert seen == [n for n in range(1, last + 1) if n % 3 != 2]
            listed = await client.events.list(session.id, types=[TYPES[0]], limit=2)
            assert [event.sequence for event in listed] == [last - 6, last - 3]
            assert (await client.sessions.get(session.id)).status == "started"

    asyncio.run(asyncio.wait_for(scenario(), 60))
