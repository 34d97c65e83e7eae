"""Each guide's files are written out, and its commands are run as they are printed."""

import contextlib
import re
import subprocess
import time
from pathlib import Path

import httpx
import pytest
from flask import Flask
from playwright.sync_api import expect

from tests.support.ai_sdk import FOLDER
from tests.support.fronts import nginx
from tests.support.postgres import sql
from tests.support.server import ARBITER, ROOT, Server, environment
from tests.support.waiting import missing, until

pytestmark = pytest.mark.slow
expect.set_options(timeout=30_000)
PATH = f"{Path(ARBITER).parent}:{environment()['PATH']}"


def write_out(name, folder):
    """Returns its commands. The tests' own packages stand in for those that it installs."""
    text = (ROOT / f"docs/guides/{name}.md").read_text()
    for path, content in re.findall(r"^`(\S+)`:\n\n```\w+\n(.*?)```", text, re.M | re.S):
        (folder / path).parent.mkdir(exist_ok=True)
        (folder / path).write_text(content)
    commands = re.search(r"```sh\n(.*?)```", text, re.S)[1].splitlines()
    if commands[0].startswith("npm install"):
        if not (FOLDER / "node_modules").exists():
            missing("the node packages are not installed: run `npm ci` in tests/node")
        (folder / "node_modules").symlink_to(FOLDER / "node_modules")
    return [command for command in commands if not re.match("(pip|npm) install", command)]


@pytest.fixture
def start(database, tmp_path):
    """Runs some commands, of which the last one serves."""
    with contextlib.ExitStack() as stack:

        def start(commands, workers=0, ready_path="/", **settings):
            settings = {"ARBITER_DATABASE_URL": database, "ARBITER_LEASE_SECONDS": 2} | settings
            server = Server(None, workers, ready_path=ready_path, PATH=PATH, **settings)
            stack.callback(server.close)
            server.command = ["sh", "-ec", "\n".join([*commands[:-1], f"exec {commands[-1]}"])]
            server.env |= dict.fromkeys(["FLASK_RUN_PORT", "PORT"], str(server.port))
            server.cwd = tmp_path
            return server.start()

        yield start


def type_in(page, text):
    page.locator("input").fill(text)
    page.keyboard.press("Enter")


def fail_a_post(route):
    route.fulfill(status=500) if route.request.method == "POST" else route.continue_()


def shows_a_failure(page, text):
    expect(page.get_by_role("alert")).to_contain_text("Try again")
    expect(page.locator("input")).to_have_value(text)


def send_after_a_failure(page, text):
    """Send a chat's message, whose first post fails."""
    page.route("**/api/chat", lambda route: route.fulfill(status=500), times=1)
    type_in(page, text)
    expect(page.get_by_role("alert")).to_contain_text("500")
    expect(page.locator("p")).to_have_text([text])
    page.get_by_text("Retry").click()


@pytest.mark.parametrize("guide", ["feed", "htmx"])
def test_two_tabs_show_each_row_once_through_a_restart(start, tmp_path, page, guide):
    server = start(write_out(guide, tmp_path))
    page.goto(server.url)
    with page.expect_popup() as opened:
        page.evaluate("open(location.href)")
    page.route(re.compile("/(notes|comments)$"), fail_a_post)
    type_in(page, "<b>one</b>")
    shows_a_failure(page, "<b>one</b>")
    page.unroute_all()
    page.keyboard.press("Enter")
    expect(opened.value.locator("li")).to_have_text(["<b>one</b>"])
    expect(page.locator("input")).to_have_value("")
    expect(page.get_by_role("alert")).to_have_count(0)
    server.kill()
    type_in(opened.value, "two")
    shows_a_failure(opened.value, "two")
    server.start()
    opened.value.keyboard.press("Enter")
    for tab in (page, opened.value):
        expect(tab.locator("li")).to_have_text(["<b>one</b>", "two"])
    if guide == "feed":
        page.request.post(f"{server.url}/logout")
        expect(opened.value.get_by_role("status")).to_have_text("closed")


def test_the_readmes_three_things_work_as_printed(start, tmp_path, data_dir, page):
    readme = (ROOT / "README.md").read_text()
    (tmp_path / "app.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", readme, re.S)))
    settings = {"ARBITER_DATABASE_URL": None, "ARBITER_DATA_DIR": data_dir, "PYTHONUNBUFFERED": 1}
    server = start(["flask --app app run"], **settings)
    with contextlib.ExitStack() as stack:
        stack.callback(server.stop)  # A kill would leave its Postgres running.
        page.request.post(f"{server.url}/notes", form={"text": "<b>First</b>"})
        page.goto(server.url)
        script = re.search(r"```sh\nsite=\S+(.*?)```", readme, re.S)[1]
        printed = subprocess.check_output(["sh", "-ec", f"site={server.url}{script}"], timeout=60)
        assert b'"delta":"You said: Hi"' in printed and b'{"counted":true}' in printed
        expect(page.locator("pre")).to_have_text("<b>First</b>\nHello\n")
        until(lambda: server.log.count("Paid 40") == 1)


def test_two_users_see_a_tickets_comments_and_each_other(start, tmp_path, data_dir, chromium, page):
    settings = {"ARBITER_DATABASE_URL": None, "ARBITER_DATA_DIR": data_dir}
    server = start(write_out("live-page", tmp_path), ready_path="/tickets/1", **settings)
    ann, comments = page, ["<i>Ann: <b>one</b>", "Bob: two"]
    with contextlib.ExitStack() as stack:
        stack.callback(server.stop)  # A kill would leave its Postgres running.
        private_window = stack.enter_context(chromium.new_context())
        ann.goto(f"{server.url}/tickets/7?name=<i>Ann")
        type_in(ann, "<b>one</b>")
        expect(ann.locator("li")).to_have_text(comments[:1])
        (bob := private_window.new_page()).goto(f"{server.url}/tickets/7?name=Bob")
        for tab in (ann, bob):
            expect(tab.locator("#viewers")).to_have_text("<i>Ann, Bob")
        ann.evaluate("""() => {
            window.lists = new Set([viewers.textContent]);
            const record = () => lists.add(viewers.textContent);
            new MutationObserver(record).observe(viewers, { childList: true });
        }""")
        # A slow network, so that the server sees the first connection end before the next begins.
        bob.route("**/feed", lambda route: time.sleep(1.5) or route.continue_(), times=1)
        bob.reload()
        expect(bob.locator("#viewers")).to_have_text("<i>Ann, Bob")

        bob.route("**/comments", lambda route: route.abort(), times=1)
        type_in(bob, "two")
        expect(ann.locator("#typing")).to_have_text("Bob is typing")
        assert not bob.locator("#typing").text_content()
        shows_a_failure(bob, "two")
        bob.keyboard.press("Enter")
        expect(bob.locator("input")).to_have_value("")
        expect(ann.locator("#typing")).to_be_empty()
        for tab in (ann, bob):
            expect(tab.locator("li")).to_have_text(comments)
        assert ann.evaluate("[...lists]") == ["<i>Ann, Bob"]

        bob.request.post(f"{server.url}/logout")
        expect(bob.get_by_role("status")).to_have_text("closed")
        expect(ann.locator("#viewers")).to_have_text("<i>Ann")
    assert "Traceback" not in server.log


def test_the_chat_shows_in_two_windows_through_a_reload_and_a_kill(start, tmp_path, page):
    server, said = start(write_out("chat", tmp_path)), page.locator("p")
    whole = ["<b>Hi</b>", "You said: <b>Hi</b>. " + "And so on. " * 10]
    page.goto(server.url)
    (second := page.context.new_page()).goto(server.url)
    send_after_a_failure(page, "<b>Hi</b>")
    expect(second.locator("p").nth(1)).to_contain_text("You")
    page.reload()
    expect(said.nth(1)).to_contain_text("You")
    server.kill()
    type_in(second, "Again")  # It is sent once the server is back.
    server.start()
    expect(said.nth(3)).to_contain_text("Again")
    page.get_by_text("Stop").click()
    expect(page.get_by_text("Stop")).to_be_disabled()
    expect(second.get_by_text("Stop")).to_be_disabled()
    type_in(page, "<b>Hi</b>")
    expect(said.nth(5)).to_contain_text("You")
    server.kill()
    server.start()
    expect(said.nth(5)).to_have_text(whole[1])
    shown = said.all_text_contents()
    assert shown[::2] == [whole[0], "Again", whole[0]] and shown[3].count("so on") < 10
    expect(second.locator("p")).to_have_text(shown)
    assert not page.get_by_role("alert").count() + second.get_by_role("alert").count()


def test_the_celery_task_moves_its_bar_and_can_be_cancelled(start, tmp_path, page):
    worker, serve = write_out("celery", tmp_path)
    server = start([f"{worker} &", serve])
    until(lambda: " ready." in server.log, 60, "the worker to be ready")
    page.goto(server.url)
    page.get_by_text("Export", exact=True).click()
    page.wait_for_function("document.querySelector('progress')?.value > 0")
    page.reload()
    expect(page.locator("output")).to_have_text("completed")
    expect(page.locator("progress")).to_have_attribute("value", "100")
    page.get_by_text("Export", exact=True).click()
    expect(page.locator("output")).to_have_text("running")
    page.get_by_text("Cancel").click()
    expect(page.locator("output")).to_have_text("canceled")


def test_the_tests_pass_with_no_postgres(tmp_path):
    write_out("feed", tmp_path)
    [command] = write_out("testing", tmp_path)
    env = environment(PATH=PATH, ARBITER_DATABASE_URL="postgresql://127.0.0.1:1/unreachable")
    assert b"3 passed" in subprocess.check_output(command, cwd=tmp_path, env=env)


def test_in_production_a_note_and_its_event_share_a_commit(start, tmp_path, database):
    write_out("feed", tmp_path)
    place = database.partition("://")[2]
    commands = [re.sub("://.*", f"://{place}", each) for each in write_out("production", tmp_path)]
    server = start(commands, 2, ARBITER_DATABASE_URL=None)
    with nginx(server) as front, httpx.Client(base_url=front.url, timeout=30) as client:
        until(lambda: client.get("/arbiter/readyz").is_success)
        client.get("/")
        client.post("/notes", json={"text": "tea"})
        with client.stream("GET", "/feed") as feed:
            assert 'data: {"text":"tea"}' in feed.iter_lines()
        assert client.get("/admin/arbiter/").status_code == 403
        (signer := Flask("signer")).secret_key = "a-long-random-secret"
        admin = signer.session_interface.get_signing_serializer(signer).dumps({"admin": True})
        assert client.get("/admin/arbiter/", headers={"Cookie": f"session={admin}"}).is_success
    assert sql(database, "SELECT text FROM note n JOIN arbiter.events e ON e.xmin = n.xmin")
    assert server.stop() == 0 and "Traceback" not in server.log
