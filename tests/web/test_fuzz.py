"""No input gives a 500. The app runs in this process, on a real database."""

import json
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter import create_app
from tests.support.dialects import task_event
from tests.support.postgres import new_key

TEXT = st.text(st.characters(exclude_categories=[]), max_size=12)
NEAR_MISSES = st.from_regex(r"\A(-|evt_|event_|[0-9a-f]{8}\.)?[0-9A-Fa-f.w٣²]{0,33}\Z")
WORDS = st.one_of(st.text(max_size=12), NEAR_MISSES, st.integers().map(str))
KEYS = """type data delta ok content error context traceId lines text stream ts continued message
    agent agent_id url ttl_seconds lease_seconds max_lines exit_code title schedule timezone status
    eventTypes secret filters taskIds description max_events max_age_seconds"""
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(KEYS.split()) | TEXT, inner, max_size=3)
    ),
    max_leaves=8,
)
PARAMETERS = """since_seq last_event_id from replay_limit since_id types exclude cursor eventTypes
    taskId heartbeatSeconds last stream format limit before since after_sequence before_sequence"""


@pytest.fixture(scope="module")
def site(cluster):
    database = cluster.new_database()
    app = create_app({"DATABASE_URL": database, "ARBITER_MAX_AGENT_RUNS": 0})
    client, auth = app.test_client(), {"Authorization": new_key(database, max_streams=0)}

    def fresh():
        made = {
            "run": "/v1/requests/"
            + client.post("/v1/requests", headers=auth).json["request"]["request_id"],
            "log": "/api/tasks/t/runs/" + client.post("/api/tasks/t/runs", headers=auth).json["id"],
            "session": "/v1/sessions/" + client.post("/v1/sessions", headers=auth).json["id"],
        }
        return made | {"stream": "/v1/streams/s"}

    def ask(method, path, headers=(), keyed=True, **options):
        sent = (auth if keyed else {}) | dict(headers)
        with client.open(
            path.format(**site.homes), method=method, headers=sent, **options
        ) as answer:
            assert answer.status_code < 500
            if answer.mimetype != "text/event-stream":
                answer.get_data()
            return answer.status_code

    site = SimpleNamespace(ask=ask, homes=fresh(), fresh=fresh)
    yield site
    app.extensions["arbiter"].runtime.stop()


READS = """{run}/events {log}/log/stream {log}/log {session}/sse {session}/events {stream}/sse
    {stream}/events /v1/sse /task-events/stream /task-events /v1/notifications/stream /v1/requests
    /v1/runs /v1/schedules /v1/streams /v1/sessions /api/tasks/t/runs /task-webhook-subscriptions
    /v1/chat /v1/chat/c/stream"""
# No task event is ever delivered here: the subscription's filter matches none that is stored.
HOOK = {"url": "http://hook.test", "eventTypes": ["task.shipped"], "secret": "s"}
SAID = {"id": "m", "role": "user", "parts": [{"type": "text", "text": "a"}]}
WRITES = {
    "{run}/events": [
        {"type": "text", "data": {"delta": "a"}},
        {"type": "done", "data": {"ok": True}},
    ],
    "{log}/log": [{"lines": [{"text": "a"}]}],
    "{session}/events": [{"type": "input.message", "data": {}, "context": {}}],
    "{stream}/events": [{"type": "a", "data": 1}],
    "/task-events": [task_event()],
    "/v1/tickets": [{"url": "/a?b=c", "ttl_seconds": 1}],
    "/v1/orchestrate": [{"message": "", "agent": "echo"}],
    "/v1/chat": [
        {"id": "c", "agent": "echo", "messageId": "m", "messages": [SAID]},
        {"id": "c", "messages": [SAID | {"role": "assistant"}, SAID]},
    ],
    "/v1/requests": [{"agent_id": "a", "lease_seconds": 1}],
    "/v1/sessions": [{"title": ""}],
    "/v1/schedules": [{"schedule": "hourly", "message": "", "timezone": "UTC", "agent": "a"}],
    "/api/tasks/t/runs": [{"max_lines": 1}],
    "/task-webhook-subscriptions": [HOOK | {"description": "", "filters": {"taskIds": ["tsk_no"]}}],
}


@settings(max_examples=500)
@given(
    st.sampled_from(READS.split()),
    st.dictionaries(st.sampled_from(PARAMETERS.split()), WORDS, max_size=3),
    NEAR_MISSES.filter(str.isascii),
)
def test_cursors_and_parameters(site, path, params, last_id):
    site.ask("GET", path, {"Last-Event-ID": last_id}, query_string=params)


@given(
    st.sampled_from(["/v1/requests", "/v1/runs", "/v1/streams", "/task-webhook-subscriptions"]),
    WORDS,
)
def test_ids_in_paths(site, base, name):
    site.ask("GET", f"{base}/{quote(name, safe='')}")


@given(WORDS | st.from_regex(r"\A\.?[\w-]{0,20}\.[\w-]{0,43}\Z"))
def test_tickets(site, ticket):
    assert site.ask("GET", "/v1/streams", keyed=False, query_string={"ticket": ticket}) == 401


def spoiled(value, draw):
    """The value with one part replaced or added."""
    if isinstance(value, dict) and draw(st.integers(0, 5)):
        key = draw(st.sampled_from([*value, *value, "error", "content"]))
        return value | {key: spoiled(value.get(key), draw)}
    if isinstance(value, list) and value and draw(st.booleans()):
        return [spoiled(value[0], draw)]
    return draw(JSON)


@settings(max_examples=700)
@given(st.sampled_from([(path, body) for path in WRITES for body in WRITES[path]]), st.data())
def test_json_bodies(site, sample, draws):
    path, body = sample
    sent = json.dumps(spoiled(body, draws.draw))
    if site.ask("POST", path, data=sent, content_type="application/json") == 409:
        site.homes = site.fresh()


@settings(max_examples=300)
@given(
    st.sampled_from(["{log}/log", "{stream}/events"]),
    st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"\0\0\xfe\xff", b'{"data":"']),
    st.binary(max_size=30),
    st.sampled_from(["utf-8", "utf-16", "utf-7", "cp932", "hex", "idna", "", "x", "iso-2022-jp"]),
)
def test_bytes_and_charsets(site, path, start, rest, charset):
    site.ask("POST", path, data=start + rest, content_type=f"text/plain; charset={charset}")
    assert site.ask("GET", "{log}/log?from=-1") == 200
