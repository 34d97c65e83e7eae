"""The console, in Chromium."""

import re
import subprocess

import pytest
from playwright.sync_api import expect

from tests.support.dialects import LoggedRun, NamedStream, Session, task_event

HOSTILE = "<script>window.pwned=1</script><img src=x onerror='window.pwned=1'>"
expect.set_options(timeout=20_000)


@pytest.fixture
def complaints(page):
    """What the browser logs as an error. A test that expects some removes them."""
    found = []
    page.on("console", lambda message: message.type == "error" and found.append(message.text))
    page.on("pageerror", lambda error: found.append(str(error)))
    yield found
    assert found == [] and page.evaluate("window.pwned") is None


def sign_in(page, api):
    page.goto(f"{api.base_url}/#key={api.key}")
    expect(page.get_by_role("heading")).to_have_text("Runs")


@pytest.fixture
def console(page, complaints, api):
    sign_in(page, api)
    return page


def click(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).click()


def state(page):
    return expect(page.get_by_role("status"))


def rows(page):
    return expect(page.locator(".row .data"))


def test_the_link_signs_in_and_its_key_leaves_the_address(console, api):
    assert api.key not in console.url
    policy = api.get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    for view in (
        "Runs",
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
        console.get_by_label("Agent").fill(agent)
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
    ask("waiter", "x")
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


def test_a_deleted_stream_goes_on_when_it_is_published_to(console, api):
    NamedStream(api).write("a")
    console.goto(f"{api.base_url}/#/streams/orders")
    rows(console).to_have_count(1)
    api.delete("/v1/streams/orders")
    state(console).to_have_text("finished")
    click(console, "Publish")
    rows(console).to_have_text(['{"text":"a"}', '{"reason":"deleted"}', '{"hello":"world"}'])


def test_a_log_shows_no_escape_and_ends_with_its_exit_code(console, api):
    run = LoggedRun(api)
    run.write(
        "\x1b[38:5:196mred", "too\x1b(B\x1b[m", "\x1b[2K\x1b[?25lplain", "\x1b[38;2;0;0;99mblue"
    )
    api.post(f"{run.home}/end", json={"exit_code": 3})
    console.goto(f"{api.base_url}/#/logs/build/{run.id}")
    expect(console.locator(".text")).to_have_text(["red", "too", "plain", "blue", "Exit code 3"])
    expect(console.locator(".ansi-1:not(:empty)")).to_have_text(["red", "too"])
    expect(console.locator(".ansi-4")).to_have_text(["blue"])


def test_a_long_log_is_whole_coloured_and_follows_until_you_scroll_up(console, api):
    run = LoggedRun(api)
    api.post(run.write_path, content="".join(f"line {n}\n" for n in range(100_000)))
    for name in ("Logs", "build", run.id):
        click(console, name, "link")
    last = console.locator(".row").last
    expect(last).to_have_text("99999line 99999")
    assert console.locator(".row").count() < 100
    line = {"text": f"\x1b[31mred\x1b[0m {HOSTILE}", "stream": "stderr"}
    api.send_json(run.write_path, {"lines": [line]})
    expect(last).to_have_text(f"100000red {HOSTILE}stderr")
    expect(last.locator(".ansi-1")).to_have_text("red")
    console.locator(".scroller").evaluate("node => node.scrollTop = 50_000 * 22")
    expect(middle := console.get_by_text("line 50000", exact=True)).to_be_in_viewport()
    run.write("more")
    expect(console.locator(".cursor")).to_have_text("100001")
    expect(middle).to_be_in_viewport()
    click(console, "Follow the end")
    expect(last).to_have_text("100001more")


def test_sessions_and_task_events_show_hostile_text_as_text(console, api):
    api.send_json("/v1/sessions", {"title": HOSTILE})
    session = Session(api)
    session.write(HOSTILE)
    click(console, "Sessions", "link")
    expect(console.locator("tbody")).to_contain_text(HOSTILE)
    click(console, session.id, "link")
    rows(console).to_have_text([f'{{"text":"{HOSTILE}"}}'])
    click(console, "Task events", "link")
    expect(console.locator(".cursor")).to_contain_text("evt_")
    api.send_json("/task-events", task_event(HOSTILE))
    rows(console).to_contain_text([HOSTILE])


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
    expect(console.locator(".rows")).to_contain_text("run.completed")
    click(console, "Schedules", "link")
    click(console, "Pause")
    expect(console.locator("tbody .badge")).to_have_text("paused")
    click(console, "every 1 second", "link")
    expect(console.locator("tbody")).to_contain_text("tick")
    expect(console.locator(".heading")).to_contain_text("index, every 1 second: paused")
    console.once("dialog", lambda dialog: dialog.accept())
    click(console, "Delete")
    expect(console.locator(".empty")).to_contain_text("No schedules yet")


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
    # Chromium itself logs each request that finds no server. No page can prevent that.
    complaints[:] = [text for text in complaints if not text.startswith("Failed to load resource")]


def test_a_narrow_screen_needs_no_sideways_scrolling(console, api):
    NamedStream(api).write("x" * 500)
    console.set_viewport_size({"width": 360, "height": 700})
    console.goto(f"{api.base_url}/#/streams/orders")
    rows(console).to_have_count(1)
    assert console.evaluate(
        "[...document.querySelectorAll('html, main')].map(n => n.scrollWidth)"
    ) == [360, 360]
