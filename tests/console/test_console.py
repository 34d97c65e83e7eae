"""The console, in Chromium."""

import re
import subprocess

from playwright.sync_api import expect

from tests.api.chats.talking import said
from tests.console.using import HOSTILE, click, forgive, refresh, rows, sign_in, state
from tests.support.dialects import AgentRun, LoggedRun, NamedStream, Session, task_event


def test_the_link_signs_in_and_its_key_leaves_the_address(console, api):
    assert api.key not in console.url
    policy = api.get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    for view in (
        "Runs",
        "Chats",
        "Questions",
        "Logs",
        "Sessions",
        "Streams",
        "Schedules",
        "Task events",
        "Notifications",
    ):
        click(console, view, "link")
        console.reload()
        expect(console.get_by_role("heading")).to_have_text(view)
        expect(console.locator(".empty")).to_contain_text(re.compile("yet|Listening"))
    assert api.key not in console.content()


def test_signing_in_by_keyboard_and_a_wrong_key(page, complaints, api):
    page.goto(f"{api.base_url}/#/streams")
    for token, shown in [("atr_wrong", "unknown or revoked"), (api.key, "No streams yet")]:
        expect(page.get_by_label("Key")).to_be_focused()
        page.keyboard.type(token)
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text(shown)
    assert "401" in complaints.pop()
    click(page, "Sign out")
    page.reload()
    expect(page.get_by_role("heading")).to_have_text("Sign in")


def test_an_answer_survives_a_drop_and_a_reload_and_a_run_can_be_cancelled(console):
    def ask(agent, message):
        click(console, "Runs", "link")
        console.get_by_label("Agent").select_option(agent)
        console.get_by_label("Message").fill(message)
        click(console, "Ask")

    ask("counter", "160")
    click(console, "Drop the connection")
    state(console).to_have_text("dropped")
    expect(console.get_by_role("button", name="Drop the connection")).to_be_focused()
    expect(console.locator(".status")).to_contain_text("resumed after")
    for _ in ("as it came", "replayed"):
        state(console).to_have_text("finished")
        assert console.get_by_label("Answer").text_content() == "".join(f"{n} " for n in range(160))
        console.reload()
    ask("waiter", HOSTILE)
    expect(console.get_by_label("Question")).to_have_text(f"user{HOSTILE}")
    click(console, "Cancel the run")
    expect(console.get_by_role("alert")).to_have_text("The run was canceled.")
    click(console, "Runs", "link")
    expect(console.locator("tbody .badge")).to_have_text(["canceled", "completed"])


def test_a_stream_is_published_to_filtered_paused_and_copied(console, api):
    click(console, "Streams", "link")
    click(console, "Publish")
    rows(console).to_have_text(['{"hello":"world"}'])
    stream = NamedStream(api, "demo")
    click(console, "Pause")
    stream.write(HOSTILE)
    state(console).to_have_text("paused")
    expect(console.locator(".cursor")).to_have_text("1")
    click(console, "Resume")
    expect(console.locator(".cursor")).to_have_text("2")
    console.get_by_label("Filter by type").select_option("note")
    rows(console).to_have_text([f'{{"text":"{HOSTILE}"}}'])
    console.get_by_role("listbox").press("ArrowUp")
    expect(console.locator(".detail")).to_contain_text(f'"text": "{HOSTILE}"')
    stream.finish()
    state(console).to_have_text("finished")
    click(console, "Copy as curl")
    expect(console.locator(".detail")).to_contain_text("$ARBITER_KEY")
    command = f"ARBITER_KEY={api.key}\n{console.text_content('.detail')}"
    assert b"event: stream.end" in subprocess.check_output(command, shell=True, timeout=30)
    console.keyboard.press("Escape")
    expect(console.locator(".detail")).to_be_hidden()


def test_a_deleted_stream_says_so_and_goes_on_when_it_is_published_to(console, complaints, api):
    NamedStream(api).write("a")
    console.goto(f"{api.base_url}/#/streams/orders")
    rows(console).to_have_count(1)
    api.delete("/v1/streams/orders")
    state(console).to_have_text("deleted")
    click(console, "Publish")
    rows(console).to_have_text(['{"text":"a"}', '{"reason":"deleted"}', '{"hello":"world"}'])
    state(console).to_have_text("live")
    api.delete("/v1/streams/orders")
    console.reload()
    state(console).to_have_text("absent")
    forgive(complaints, "404")


def test_streams_are_found_by_name_and_one_is_timed_limited_closed_and_deleted(
    console, complaints, api
):
    for name in ("user:1", "user:2", "orders"):
        NamedStream(api, name).write("a", "b", "c")
    click(console, "Streams", "link")
    console.get_by_label("Search by name").fill("user:")
    expect(console.locator("tbody a")).to_have_text(["user:2", "user:1"])
    click(console, "user:1", "link")
    stored = api.get("/v1/streams/user:1/events").json()["events"]
    expect(console.locator(".time")).to_contain_text([event["ts"][17:23] for event in stored])

    click(console, "Limits")
    most, age = console.get_by_label("Most events"), console.get_by_label("Greatest age")
    most.fill("2")
    api.send_json("/v1/streams/user:1", {"max_age_seconds": 600}, 200, "PUT")  # Unseen by the form.
    click(console, "Set the limits")
    expect(console.locator(".heading")).to_contain_text("Keeps: 2 events, 600 s")
    assert api.get("/v1/streams/user:1").json()["first_seq"] == 2
    age.fill("")
    api.send_json("/v1/streams/user:1", {"max_events": 5}, 200, "PATCH")
    refresh(console)
    expect(most).to_have_value("5")
    expect(age).to_have_value("")
    click(console, "Set the limits")
    expect(console.locator(".heading")).to_contain_text("Keeps: 5 events.")

    console.on("dialog", lambda dialog: dialog.accept())
    click(console, "Close the stream")
    state(console).to_have_text("finished")
    click(console, "Delete")
    expect(console.locator("tbody a")).to_have_text(["orders", "user:2"])
    forgive(complaints, "404")


def test_a_chat_is_listed_and_opens_its_run_with_the_conversation(console, api):
    messages = [said(HOSTILE), said("Yes?", "assistant"), said("And then")]
    list(api.follow("/v1/chat", None, "POST", {"id": "c", "messages": messages}))
    click(console, "Chats", "link")
    click(console, HOSTILE, "link")
    expect(console.locator(".words")).to_have_text([HOSTILE, "Yes?", "And then", "And then"])
    console.locator(".turn a").click()
    expect(console.get_by_label("Answer")).to_have_text("And then")
    expect(console.locator(".said pre")).to_have_text([HOSTILE, "Yes?", "And then"])


def test_the_overview_charts_what_the_workers_do(serve, page, complaints):
    def figure(title):
        return expect(page.get_by_role("figure", name=title).locator("strong"))

    api = serve(ARBITER_RUN_AGENTS="false").api()
    sign_in(page, api)
    figure("Workers").to_have_text("1")
    figure("Events a second").to_have_text("0")
    with api.orchestrate("Anyone?"):
        figure("Queued runs").to_have_text("1")
        figure("Open questions").to_have_text("0")
        figure("Readers").to_have_text("1")
        expect(page.get_by_role("figure", name="Events")).not_to_contain_text(
            re.compile(r"k 0(?!\.)")
        )
        expect(page.locator(".wrong")).to_contain_text("no worker has claimed")
    assert "L" in page.locator("path").first.get_attribute("d")


def test_sessions_and_task_events_show_hostile_text_as_text(console, api):
    api.send_json("/v1/sessions", {"title": HOSTILE})
    session = Session(api)
    session.write(HOSTILE)
    click(console, "Sessions", "link")
    expect(console.locator("tbody")).to_contain_text(HOSTILE)
    click(console, session.id, "link")
    rows(console).to_have_text([f'{{"text":"{HOSTILE}"}}'])
    api.send_json("/task-events", task_event("before the view"))
    click(console, "Task events", "link")
    rows(console).to_contain_text(["before the view"])
    api.send_json("/task-events", task_event(HOSTILE))
    rows(console).to_contain_text(["before the view", HOSTILE])


def test_a_schedule_is_created_announced_paused_and_deleted(console, complaints):
    click(console, "Schedules", "link")
    console.get_by_label("Message").fill("tick")
    console.get_by_label("When").fill("soon")
    click(console, "Create")
    expect(console.locator("form")).to_contain_text("try one like")
    assert "400" in complaints.pop()
    console.get_by_label("When").fill("every 1 second")
    click(console, "Create")
    expect(console.locator("tbody .badge")).to_have_text("active")
    click(console, "Notifications", "link")
    console.locator(".row", has_text="run.completed").first.get_by_text(re.compile("^run ")).click()
    expect(console.get_by_label("Answer")).to_have_text("tick")
    click(console, "Schedules", "link")
    click(console, "Pause")
    expect(console.locator("tbody .badge")).to_have_text("paused")
    click(console, "Notifications", "link")  # It opens with those that it has missed.
    expect(console.locator(".row .type").first).to_have_text("run.started")
    console.get_by_role("link", name=re.compile(r"schedule \d")).first.click()
    expect(console.locator("tbody")).to_contain_text("tick")
    expect(console.locator(".heading")).to_contain_text("index, every 1 second: paused")
    console.once("dialog", lambda dialog: dialog.accept())
    click(console, "Delete")
    expect(console.locator(".empty")).to_contain_text("No schedules yet")
    forgive(complaints, "404")


def test_a_traceback_keeps_its_line_breaks(console, api):
    error = 'Traceback (most recent call last):\n  File "a.py"\n    x["k"]\nKeyError: k'
    run = AgentRun(api)
    api.send_json(run.write_path, {"type": "done", "data": {"ok": False, "error": error}})
    click(console, "Runs", "link")
    console.locator("summary", has_text="KeyError: k").click()
    assert console.inner_text("details pre") == error
    click(console, run.id, "link")
    console.locator(".row", has_text="done").click()
    assert error in console.inner_text(".detail") and error in console.inner_text(".problem")


def test_a_key_is_offered_only_what_it_may_do(page, complaints, server, api):
    NamedStream(api).write("a")
    api.send_json("/v1/schedules", {"schedule": "in 9 weeks", "message": ""})
    views = ["runs", f"runs/{AgentRun(api).id}", "streams/orders", "schedules"]
    for scope, wanted in [
        ("metrics:read", set()),
        ("agents:run", {"Ask", "Cancel the run", "Create", "Pause"}),
    ]:
        sign_in(page, server.api(api.tenant, scopes=["events:read", "metrics:read", scope]))
        expect(page.locator("#tenant")).to_have_text(
            f"Tenant {api.tenant}{'' if wanted else ', read-only'}"
        )
        offered = set()
        for view in views:
            page.goto(f"{api.base_url}/#/{view}")
            page.locator("td, .row").first.wait_for()
            offered |= set(page.locator("main button:visible:not(.viewer *)").all_inner_texts())
        assert offered == wanted


def test_an_open_viewer_misses_nothing_through_a_restart(serve, page, complaints):
    server, other = serve(), serve()
    stream = NamedStream(server.api())
    stream.write("before")
    sign_in(page, stream.api)
    page.goto(f"{server.url}/#/streams/orders")
    rows(page).to_have_count(1)
    server.stop()
    state(page).to_have_text("reconnecting")
    stream.write("while away", via=other.client(stream.api.key))
    server.start()
    stream.write("after")
    rows(page).to_have_text([f'{{"text":"{text}"}}' for text in ("before", "while away", "after")])
    forgive(complaints)


CLIPPED = """[...document.querySelectorAll("html, main, .list, td, .chart, .card, .toolbar, form")]
    .filter((node) => node.scrollWidth > node.clientWidth + 1)
    .map((node) => node.tagName + node.className)"""


def test_nothing_is_clipped_on_a_phone_or_a_tablet(console, api):
    long = "x" * 100
    NamedStream(api, long * 2).write(long * 5)
    api.send_json("/v1/sessions", {"title": long})
    log = LoggedRun(api)
    log.write(long * 5)
    list(api.follow("/v1/chat", None, "POST", {"id": long, "messages": [said(long)]}))
    [run] = api.get("/v1/requests").json()["requests"]
    api.send_json("/v1/schedules", {"schedule": "every weekday at 09:00", "message": long})
    views = ["overview", "runs", f"runs/{run['request_id']}", "chats", f"chats/{long}", "logs"]
    views += ["logs/build", f"logs/build/{log.id}"]
    views += ["sessions", "streams", f"streams/{long * 2}", "schedules"]
    for view in views:
        console.goto(f"{api.base_url}/#/{view}")
        console.locator("td, .row, .chart, .turn").first.wait_for()
        for width in (360, 730, 970):
            console.set_viewport_size({"width": width, "height": 700})
            assert console.evaluate(CLIPPED) == [], (view, width)
