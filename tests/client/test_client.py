import subprocess
import sys
from itertools import islice

import pytest

from arbiter import ArbiterError
from arbiter.client import Client, Refused, Unreachable
from tests.support.dialects import LoggedRun, NamedStream
from tests.support.proxy import DatabaseProxy
from tests.support.receiver import Receiver
from tests.support.sse import Frame
from tests.support.waiting import free_port


@pytest.fixture
def client(server, api):
    with Client(server.url, api.key) as client:
        yield client


def test_it_writes_to_and_follows_every_dialect_and_stops_at_the_end(client, dialect):
    client.post(dialect.write_path, dialect.body(["a", "b"]))
    messages = client.follow(dialect.path, last_event_id=getattr(dialect, "start", None))
    frames = (Frame(f"event: {message.type}\ndata: {message.text}") for message in messages)
    assert dialect.read(frames, 2) == ["a", "b"]
    if dialect.ends:
        dialect.finish()
        *_, end = messages
        assert end.type in ("done", "stream.end")
        assert list(client.follow(dialect.path, last_event_id=end.id)) == []


def test_a_users_own_done_ends_nothing_and_many_streams_end_together(client):
    assert client.publish("a", 1, "done") == 1
    assert client.publish_many("b", [{"data": 2}, {"data": 3}], expect_seq=0) == range(1, 3)
    for name in "ab":
        client.post(f"/v1/streams/{name}/close")
    assert [m.type for m in client.follow("/v1/streams/a/sse")] == ["done", "stream.end"]
    assert len(list(client.follow("/v1/sse", stream=["a", "b"]))) == 5


def test_it_reports_a_gap(client):
    client.request("PUT", "/v1/streams/a", {"max_events": 1})
    client.publish_many("a", [{"data": n} for n in range(3)])
    messages = islice(client.follow("/v1/streams/a/sse", since_seq=0), 2)
    assert [(m.gap, m.data) for m in messages] == [(True, {"first_available": 3}), (False, 2)]
    assert next(client.follow("/v1/notifications/stream", last_event_id="9")).gap
    with pytest.raises(Refused, match="replay window") as refusal:
        next(client.follow("/task-events/stream", last_event_id="evt_old"))
    assert refusal.value.status == 410


def test_it_fills_what_a_log_dropped_or_says_that_it_cannot(server, api, client):
    run = LoggedRun(api)
    run.write(*map(str, range(50)))
    run.finish()
    *lines, _ = client.follow(run.path, replay_limit=3)
    assert [(line.id, line.data["text"]) for line in lines] == [(str(n), str(n)) for n in range(50)]
    url = client.post("/v1/tickets", {"url": f"{run.path}?replay_limit=3"})["url"]
    assert [m.data for m in Client(server.url).follow(url) if m.gap] == [{"after": 2, "count": 47}]


def test_it_notices_silence_and_starts_an_agent_only_once(server, api):
    relay = DatabaseProxy(f"{server.url}/")  # It relays any bytes.
    with Client(relay.url, api.key, silence_seconds=1) as client:
        messages = client.orchestrate("20", "counter")
        seen = list(islice(messages, 4))
        relay.silence()
        seen += messages
    relay.close()
    text = "".join(message.data["delta"] for message in seen if message.type == "text")
    assert text == "".join(f"{n} " for n in range(20))
    assert len(api.get("/v1/requests").json()["requests"]) == 1


def test_a_retried_write_is_stored_once(serve, proxy):
    server = serve(DATABASE_URL=proxy.url)
    api = server.api()
    proxy.answers_to_lose = 1
    assert Client(server.url, api.key).publish("orders", "once") == 1
    assert api.get(NamedStream(api).home).json()["last_seq"] == 1 and proxy.answers_to_lose == 0


def test_it_gives_up_clearly_and_keeps_its_key_to_its_server(client):
    away = f"http://127.0.0.1:{free_port()}"
    with pytest.raises(Unreachable):
        Client(away, patience=0.2).publish("a", 1)
    with pytest.raises(ArbiterError, match="will not get its key"):
        client.follow(f"{away}/v1/sse")
    with pytest.raises(ArbiterError, match="not an event stream"):
        next(client.follow("/v1/streams"))


def test_importing_it_brings_in_nothing_of_the_server():
    script = "import sys, arbiter.client; print({'flask', 'gevent', 'psycopg2'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"set()\n"


def test_a_cursor_at_the_end_of_a_finished_stream_ends_at_once(client):
    seqs = client.publish_many("a", [{"data": text} for text in ("a", "", "b")])
    client.post("/v1/streams/a/close")
    assert list(client.follow("/v1/streams/a/sse?since_seq=4")) == []
    texts = client.follow("/v1/streams/a/sse", last_event_id=seqs[0], format="text", last=None)
    assert [message.text for message in texts][:2] == ["", "b"]
    assert client.get("/v1/streams/a/events?since_seq=2", limit=1)["events"][0]["seq"] == 3
    with pytest.raises(ArbiterError, match="use follow"):
        client.get("/v1/streams/b/sse")


def test_arbiters_own_500_is_a_refusal():
    with (
        Receiver(lambda *_: (500, {"Content-Type": "application/problem+json"})) as server,
        pytest.raises(Refused) as refusal,
    ):
        Client(server.url).publish("a", 1)
    assert (refusal.value.status, len(server.requests)) == (500, 1)
