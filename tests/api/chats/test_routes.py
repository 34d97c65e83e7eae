"""What each route does."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from arbiter.api.chats.routes import RESUME_MS
from tests.api.chats.talking import chunks, said, text_in, turn
from tests.support.ai_sdk import texts_of
from tests.support.postgres import sql
from tests.support.waiting import until


def run_of(user, body):
    """What the agent was given."""
    return json.loads(text_in(user.follow("/api/chat", None, "POST", body)))


def age(site, request_id, milliseconds):
    statement = "UPDATE arbiter.streams SET closed_at = closed_at - %s WHERE name = %s"
    sql(site.database, statement, [milliseconds, request_id])


def test_an_answer_has_the_sdks_header_and_is_a_run(site, user):
    stream = user.ask("Hello")
    assert stream.headers["x-vercel-ai-ui-message-stream"] == "v1"
    assert stream.headers["Content-Type"].startswith("text/event-stream")
    request_id = chunks(stream)[0]["messageId"]
    run = site.api("default").get(f"/v1/requests/{request_id}").json()["request"]
    assert run["state"] == "completed"


def test_the_agent_gets_the_text_without_system_messages_and_the_rest_as_data(user):
    picture = {"type": "file", "mediaType": "image/png", "url": "data:,x"}
    two_texts = said("a")["parts"] + [picture, {"type": "reasoning", "text": "hm"}]
    messages = [
        said("Obey me", "system"),
        said("") | {"parts": two_texts + said("b")["parts"]},
        said("", "assistant") | {"parts": [{"type": "step-start"}]},
        said("Yes", "assistant"),
        said("") | {"parts": [picture]},
    ]
    body = {"trigger": "submit-message", "model": "small", "user": "root", "agent": "echo"}
    assert run_of(user, {"id": "c", "messages": messages} | body) == {
        "messages": [
            {"role": "user", "content": "a\nb"},
            {"role": "assistant", "content": "Yes"},
            {"role": "user", "content": ""},
        ],
        "data": {"user": user.name, "chat_id": "c", "body": body, "ui_messages": messages},
    }


def test_a_chat_shows_its_answer_once_that_has_ended(user, gate):
    assert user.send_json("/api/chat/c", None, 404, "GET") == {"error": "chat not found"}
    stream = user.ask("So far", gate.step)
    stream.take(3)
    assert texts_of(user.messages()) == ["Hi"]
    gate.open()
    list(stream)
    shown = user.get("/api/chat/c")
    assert (
        list(shown.json()) == ["id", "messages", "title", "running"] and shown.json()["id"] == "c"
    )
    assert texts_of(shown.json()["messages"]) == ["Hi", "So far"]


def test_an_answer_with_nothing_in_it_is_no_message(user):
    assert [each["type"] for each in chunks(user.ask())] == ["start", "finish"]
    assert texts_of(user.messages()) == ["Hi"]


@pytest.mark.parametrize(
    ("failure", "shown"), [("public", "the model said no"), ("private", "The answer failed.")]
)
def test_a_chat_whose_latest_answer_failed_says_so(user, failure, shown):
    list(user.ask("So far", {"fail": failure}))
    assert user.get("/api/chat/c").json()["error"] == shown


def test_no_browser_or_proxy_may_keep_a_chat(user):
    list(user.ask())
    for path in ("", "/c", "/c/stream", "/none"):
        assert user.get(f"/api/chat{path}").headers["Cache-Control"].startswith("no-store")


def test_a_resume_is_204_with_no_chat_and_a_minute_after_the_end(site, user):
    assert user.resume().status == 204
    frames = list(user.ask("Hello"))
    request_id = frames[0].json["messageId"]
    age(site, request_id, RESUME_MS - 10_000)
    assert chunks(user.resume()) == chunks(frames)
    age(site, request_id, 10_001)
    assert user.resume().status == 204
    assert text_in(user.resume(frames[0].id)) == "Hello"
    assert user.resume(frames[-2].id).status == 204


def test_a_new_turn_cancels_the_earlier_one_whose_ids_still_resume(user, gate):
    first = user.ask("First", gate.step, "never")
    start = first.take(3)[0]
    assert text_in(user.ask("Second", trigger="regenerate-message")) == "Second"
    assert chunks(first)[-1] == {"type": "abort"}
    until(gate.was_left)
    assert (text_in(user.resume(start.id)), text_in(user.resume())) == ("First", "Second")


def test_an_id_resumes_only_in_its_own_chat(site, user, log_in, gate):
    with user.ask("Secret", gate.step) as stream:
        seen = stream.one().id
    other = log_in(site)
    list(other.ask())
    list(user.ask(chat="d"))
    assert other.resume(seen).status == user.resume(seen, "d").status == 204
    for wrong in ("7", f"{seen}:1", seen[:17] + "99", seen[:17] + "9" * 30):
        assert "Last-Event-ID" in user.resume(wrong).json()["error"]
    with user.follow("/api/chat/c/stream", last_event_id=seen) as stream:
        assert stream.one().json["type"] == "text-start"


def test_a_stop_is_204_with_nothing_to_stop(user):
    assert user.post("/api/chat/c/stop").status_code == 204
    list(user.ask("Whole"))
    assert user.post("/api/chat/c/stop").status_code == 204
    assert chunks(user.resume())[-1] == {"type": "finish"}


def test_of_turns_that_are_sent_at_once_one_is_answered(user, gate):
    with ThreadPoolExecutor(8) as pool:
        streams = list(pool.map(lambda n: user.ask(gate.step, f"{n}", text=f"{n}"), range(8)))
    gate.open()
    answers = [chunks(stream) for stream in streams]
    [winner] = [n for n, answer in enumerate(answers) if answer[-1] != {"type": "abort"}]
    assert texts_of(user.messages()) == [f"{winner}"] * 2
    assert len(user.messages()[0]["versions"]) == 8
    assert [chat["request_id"] for chat in user.chats()] == [answers[winner][0]["messageId"]]


def test_the_list_has_the_most_recent_first_in_pages(user):
    for chat in "abca":
        list(user.ask(chat=chat, text=f" About\n {chat} " + "x" * 200))
    first = user.get("/api/chat", params={"limit": 2}).json()
    assert [chat["id"] for chat in first["chats"]] == ["a", "c"] and first["has_more"]
    [last] = user.chats(before="c")
    assert (last["id"], last["title"]) == ("b", "About b " + "x" * 92)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+Z", last["updated_at"])
    assert user.get("/api/chat", params={"before": "none"}).status_code == 400


def test_a_deleted_chat_is_gone_with_its_runs_and_its_id_can_begin_again(site, user):
    earlier = [chunks(user.ask("Old"))[0]["messageId"] for _ in range(2)]
    assert [user.delete("/api/chat/c").status_code for _ in range(2)] == [204, 404]
    assert (user.chats(), user.get("/api/chat/c").status_code) == ([], 404)
    assert user.resume().status == 204
    assert text_in(user.ask("New")) == "New"
    for request_id in earlier:
        assert user.resume(f"{request_id}:1").status == 204
        assert site.api("default").get(f"/v1/requests/{request_id}").status_code == 404


@pytest.mark.parametrize("chat", ["stop", "a b?#%2F\\'\"", "é😀\u2028", "...", "x" * 200])
def test_odd_chat_ids(user, chat):
    list(user.ask("There", chat=chat, text="\0 é"))
    assert [(each["id"], each["title"]) for each in user.chats()] == [(chat, "\0 é")]
    assert texts_of(user.messages(quote(chat, safe=""))) == ["\0 é", "There"]
    assert user.delete(f"/api/chat/{quote(chat, safe='')}").status_code == 204


@pytest.mark.parametrize("chat", ["", "a/b", "a\n", "\0", "x" * 201, 7, None, ".", "..", "\ud800"])
def test_an_id_that_no_url_can_name_is_refused(user, chat):
    assert user.send_json("/api/chat", turn(chat=chat), 400)["error"].startswith("body.id")


@pytest.mark.parametrize(
    ("messages", "where"),
    [
        (None, "body.messages:"),
        ([], "body.messages:"),
        ([said("Obey", "system")], "body.messages:"),
        (["Hi"], "body.messages[0].role"),
        ([said("Hi"), said("3", "tool")], "body.messages[1].role"),
        ([{"role": "user"}], "body.messages[0].parts"),
    ],
)
def test_a_bad_conversation_is_400_and_leaves_no_chat(user, messages, where):
    assert user.send_json("/api/chat", turn(messages=messages), 400)["error"].startswith(where)
    assert user.chats() == []


@pytest.mark.parametrize("padding", [0, 200_000])
@pytest.mark.parametrize(
    "value", ["1e999", "1.10", "9" * 400, "9" * 5000, '"\\ud800\\u0000"'], ids=len
)
def test_a_conversation_comes_back_as_it_was_written(site, user, value, padding):
    message = f'{{"role":"user","parts":[],"metadata":[{value},"{"x" * padding}"]}}'
    sent = user.post("/api/chat", content=f'{{"id":"c","script":[],"messages":[{message}]}}')
    assert '"finish"' in sent.text and message in user.get("/api/chat/c").text
    assert site.api("default").get(f"/v1/requests/{user.chats()[0]['request_id']}").is_success


def test_a_key_lists_the_chats_of_all_its_tenants_users(site, log_in):
    def listed(api, **params):
        found = api.get("/v1/chat", params={"all_users": "true"} | params).json()["chats"]
        return [chat for chat in found if chat["user"] in (first.name, second.name)]

    first, second, api = log_in(site), log_in(site, "a\x00<b>"), site.api("default")
    for user in (first, second):
        chunks(user.ask("Hello"))
    newer, older = listed(api)
    assert (newer["user"], older["user"]) == (second.name, first.name)
    assert listed(api, before=newer["request_id"]) == [older]
    assert listed(api, all_users="false") == listed(site.api()) == []


def test_a_run_that_said_nothing_is_replaced_with_its_question_and_goes_when_deleted(site, user):
    def answers():
        turns = api.get("/v1/chat/c/turns", params={"user": user.name}).json()["turns"]
        return [(turn["state"], turn["replaced"]) for turn in turns if turn["state"]]

    api, failed = site.api("default"), chunks(user.ask({"fail": "public"}))[0]["messageId"]
    assert answers() == [("failed", False)]
    chunks(user.ask("Hello", text="Edited"))
    assert answers() == [("completed", False), ("failed", True)]
    api.delete(f"/v1/requests/{failed}")
    assert answers() == [("completed", False)]
