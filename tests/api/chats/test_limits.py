"""How much a conversation may hold, what is refused for now, and what is kept for how long."""

import base64
import json
import random

import pytest

from arbiter.runs.inputs import MAX_MESSAGES
from tests.api.chats.talking import chunks, said, text_in, turn, with_file
from tests.support.ai_sdk import texts_of
from tests.support.postgres import sql
from tests.support.waiting import until

#: What makes Arbiter's other streams answer a passing fault with 200 and `retry:`.
AS_EVENT_SOURCE = {"Accept": "text/event-stream"}


def test_a_picture_of_5_mb_passes_and_comes_back(user):
    url = "data:image/png;base64," + base64.b64encode(random.randbytes(5 * 2**20)).decode()
    message = said("What is this?")
    message["parts"].append({"type": "file", "mediaType": "image/png", "url": url})
    assert text_in(user.ask("Noise", messages=[message])) == "Noise"
    assert user.messages()[0] == message


def test_the_most_messages_pass(user):
    assert text_in(user.ask("Long", messages=[said("Hi")] * MAX_MESSAGES)) == "Long"
    assert len(user.messages()) == MAX_MESSAGES + 1


@pytest.mark.parametrize(
    ("messages", "limit"),
    [
        (lambda: [said("Hi")] * (MAX_MESSAGES + 1), "10,000 messages"),
        (lambda: [said("x" * 2**24)], "16 MiB"),
        (lambda: [{"role": "user", "parts": [[]] * 1_000_000}], "1,000,000 parts"),
    ],
    ids=["messages", "bytes", "parts"],
)
def test_too_large_a_conversation_is_413_and_leaves_the_chat_as_it_was(host, messages, limit):
    client = host()
    client.post("/api/chat", json=turn("Kept")).get_data()
    refused = client.post("/api/chat", json=turn(messages=messages()))
    assert refused.status_code == 413 and f"{limit} of a conversation" in refused.json["error"]
    assert "Kept" in client.get("/api/chat/c").text


@pytest.mark.parametrize("depth", [200, 900, 5000])
def test_too_deep_a_conversation_is_400(user, depth):
    body = json.dumps(turn()).replace('"parts"', f'"metadata":{"[" * depth}{"]" * depth},"parts"')
    refused = user.post("/api/chat", content=body)
    assert refused.status_code == 400 and "levels deep" in refused.text


def test_a_worker_that_is_full_of_agents_answers_429_and_cancels_nothing(host, gate):
    client = host(ARBITER_MAX_AGENT_RUNS=1)
    going = client.post("/api/chat", json=turn(gate.step, "Kept"))
    refused = client.post("/api/chat", json=turn(), headers=AS_EVENT_SOURCE)
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
    gate.open()
    assert "Kept" in going.text


def test_a_worker_that_is_full_of_readers_answers_503_and_starts_nothing(host, database):
    client = host()
    client.post("/api/chat", json=turn()).get_data()
    client.application.extensions["arbiter"].runtime.ticker.capacity = 0
    sent = client.post("/api/chat", json=turn(), headers=AS_EVENT_SOURCE)
    resumed = client.get("/api/chat/c/stream", headers=AS_EVENT_SOURCE)
    assert sent.status_code == resumed.status_code == 503
    assert sql(database, "SELECT count(*) FROM arbiter.turns") == [(1,)]


def test_a_ticket_beyond_its_keys_streams_gets_429(site, gate):
    api = site.api(max_streams=1)
    with api.follow("/v1/chat", None, "POST", turn(gate.step, agent="scripted")):
        url = api.send_json("/v1/tickets", {"url": "/v1/chat/c/stream"})["url"]
        assert site.client().follow(url, headers=AS_EVENT_SOURCE).status == 429


def kept(database):
    tables = ("run_inputs", "conversations", "messages", "turns", "chat_files")
    return [name for name in tables if sql(database, f"SELECT 1 FROM arbiter.{name}")]


@pytest.mark.slow
@pytest.mark.parametrize("by", ["DELETE", "forget", "keep_days", "retention"])
def test_nothing_is_left_of_a_chat_that_goes(host, database, by):
    client, path = (
        host(ARBITER_RETENTION_DAYS=3),
        "/api/strict" if by == "keep_days" else "/api/kept",
    )
    for _ in range(2):
        client.post(path, json={"id": "c", "message": with_file("data:,secret")}).get_data()
    assert len(kept(database)) == 5
    if by == "DELETE":
        client.delete(f"{path}/c")
    elif by == "forget":
        host.arbiter.forget("me")
    else:
        age = "UPDATE arbiter.conversations SET updated_at = updated_at - %s * 86400001"
        sql(database, age, [2 if by == "keep_days" else 3])
    until(lambda: kept(database) == [])
    until(lambda: not sql(database, "SELECT FROM arbiter.events WHERE type <> 'chat'"))


def test_a_chat_outlives_its_runs(site, user):
    request_id = chunks(user.ask("Hello"))[0]["messageId"]
    assert site.api("default").delete(f"/v1/requests/{request_id}").status_code == 204
    assert texts_of(user.messages()) == ["Hi", "Hello"] and user.resume().status == 204
    path = f"/v1/chat/c?user={user.name}"
    assert site.api("default").delete(path).status_code == 204 and user.chats() == []
