"""Chats, time lines and questions in a host's console, in Chromium."""

import contextlib

import pytest
from playwright.sync_api import expect

from tests.api.chats.talking import User, said
from tests.console.using import HOSTILE, click, refresh
from tests.support.postgres import sql
from tests.support.server import Server
from tests.support.waiting import until


@pytest.fixture(scope="module")
def site(cluster):
    server = Server(cluster.new_database(), app="tests.console.app:app", ready_path="/")
    with contextlib.closing(server):
        yield server.start()


@pytest.fixture
def admin(site, page, complaints):
    page.clock.install()
    page.context.add_cookies([{"name": "role", "value": "admin", "url": site.url}])
    page.goto(f"{site.url}/admin/streams/#/chats")
    return page


def talk(site, name, chat, *messages, **more):
    with User(site.url, name) as user:
        for message in messages:
            list(user.say(message, chat=chat, **more))


def test_a_users_name_leads_to_why_a_chat_failed_and_to_its_approval(site, admin):
    name, first = f"ada/?&{HOSTILE}", said(f"Hello {HOSTILE}")
    talk(site, "grace", "c", "fail")
    talk(site, name, "short", "cut here")
    talk(site, name, "c?", first)
    talk(site, name, "c?", first, trigger="regenerate-message")
    talk(site, name, "c?", "fail", "filter", "cut there", "refund")
    states = expect(admin.locator("td .badge"))
    admin.get_by_label("State").select_option("failed")
    expect(admin.locator("td[data-label=User]")).to_have_text(["grace"])
    admin.get_by_label("User").fill(name)
    expect(admin.locator(".empty")).to_contain_text("No chat matches")
    for state, found in [("", ["waiting", "cut off"]), ("ever_failed", ["waiting"])]:
        admin.get_by_label("State").select_option(state)
        states.to_have_text(found)
    click(admin, f"Hello {HOSTILE}", "link")
    turns = ["completed", "replaced", "completed", "failed", "filtered", "cut off"]
    expect(admin.locator(".turn .badge")).to_have_text([*turns, "waiting"])
    assert "no answer\n  from the carrier" in admin.inner_text(".turn .problem")
    click(admin, "Go to the last failure")
    expect(admin.locator(".turn > .problem")).to_be_in_viewport()

    admin.locator(".turn:has(.problem:visible) header a").click()
    expect(admin.locator(".heading a")).to_have_text([name, f"Hello {HOSTILE}"])
    expect(admin.locator(".span .name")).to_have_text(["Attempt 1", "look", "track"])
    expect(admin.locator(".span").last).to_contain_text("TimeoutError")
    admin.go_back()
    expect(admin.locator(".asked pre")).to_contain_text(str(2**63 + 1))
    admin.get_by_label("Reason").press("Enter")  # It must not approve.
    admin.locator(".turn header a").last.click()
    admin.get_by_role("button", name="Approve").dblclick()
    expect(admin.get_by_label("Answer", exact=True)).to_have_text("paid")
    expect(admin.locator(".span .badge")).to_have_text(
        ["paused", "completed", "approved", "completed", "completed"]
    )
    expect(admin.locator(".asked")).to_have_count(0)
    click(admin, "Runs", "link")
    states.to_contain_text(["completed", "cut off", "filtered", "failed"])

    # A chat outlives its runs, and its turns come in pages.
    sql(site.database, "DELETE FROM arbiter.streams WHERE kind = 'request'")
    url, asked = f"{site.url}/admin/streams/console-api/v1/chat/c%3F/turns", {"user": name}
    newest = admin.request.get(url, params=asked | {"limit": 1}).json()
    older = admin.request.get(url, params=asked | {"before": newest["turns"][0]["id"]}).json()
    assert (newest["has_more"], newest["chat"]["state"]) == (True, "completed")
    assert [turn["state"] for turn in older["turns"][:2]] == [None, "cut_off"]


def test_each_kind_of_question_is_answered_from_the_list(site, admin):
    for word in ("ask", "locate", "refund"):
        talk(site, "linus", word, word)
    talk(site, "ken", "c", "refund")
    listed = f"{site.url}/admin/streams/console-api/v1/questions"
    click(admin, "Questions", "link")
    admin.get_by_label("User").fill("linus")
    expect(admin.locator(".asked strong")).to_have_text(
        ["Approve the call of refund?", "What did locate return?", "day"]
    )
    for title, text, label in [
        ("Approve the call of refund?", "Too late", "Deny"),
        ("What did locate return?", "[1.10]", "Send the output"),
        ("day", "Monday", "Send as text"),
        ("count", "7", "Send as JSON"),
        ("sure", "", "No (false)"),
    ]:
        asked = admin.get_by_role("region", name=title, exact=True)
        until(lambda title=title: "?" in title or f'"{title}"' in admin.request.get(listed).text())
        refresh(admin)
        asked.get_by_role("textbox").fill(text)
        refresh(admin)
        click(asked, label)
        expect(admin.locator(".outcome")).to_contain_text(label)
    with User(site.url, "linus") as user:
        until(
            lambda: (
                {chat["state"] for chat in user.get("/api/kept").json()["chats"]} == {"completed"}
            )
        )
        for chat, said_back in [
            ("refund", "Too late"),
            ("locate", "[1.1"),
            ("ask", "['Monday', 7, False]"),
        ]:
            parts = user.messages(chat, "/api/kept")[-1]["parts"]
            assert said_back in "".join(part.get("text", "") for part in parts)
