import contextlib
import os
import re
import secrets
import signal
import sqlite3
import subprocess
import sys

import psutil
import pytest
from playwright.sync_api import expect

from tests.support.dialects import NamedStream
from tests.support.model import DONE, chunk, response
from tests.support.postgres import sql
from tests.support.receiver import Receiver
from tests.support.server import ROOT, Server, environment
from tests.support.waiting import alive, until


@pytest.fixture
def start_shop(data_dir):
    """By the one command of its README."""
    with contextlib.ExitStack() as stack:

        def start(database):
            folders = {"INSTANCE_PATH": data_dir / "instance", "ARBITER_DATA_DIR": data_dir}
            shop = Server(database, 0, ready_path="/", BROKER_URL="", **folders)
            stack.callback(shop.close)
            shop.command = [sys.executable, "examples/orders/run.py"]
            shop.env["PORT"] = str(shop.port)
            return shop.start()

        yield start


@pytest.fixture(scope="module")
def shop(cluster, tmp_path_factory):
    """With no Celery worker, so each export goes on waiting. Each test has users of its own."""
    settings = {"INSTANCE_PATH": tmp_path_factory.mktemp("instance"), "BROKER_URL": "memory://"}
    with contextlib.closing(Server(cluster.new_database(), 0, ready_path="/", **settings)) as shop:
        script = "from shop import create_app, db; app = create_app()\n"
        script += f"with app.app_context(): db.create_all()\napp.run(port={shop.port})"
        shop.command, shop.cwd = [sys.executable, "-c", script], ROOT / "examples/orders"
        yield shop.start()


def order(page, item):
    page.fill("[name=item]", item)
    page.click("#order button")


def log_in_and_order(page, shop, *items):
    expect.set_options(timeout=20_000)
    page.goto(shop.url)
    page.fill("[name=name]", f"<i>{secrets.token_hex(4)}</i>")
    page.fill("[name=password]", "secret")
    page.click("button")
    page.wait_for_selector("#order")
    page.wait_for_load_state()
    for item in items:
        order(page, item)
        expect(page.locator("li").first).to_contain_text(item)


def stops_cleanly(shop, send, number):
    family = psutil.Process(shop.process.pid).children(recursive=True)
    send(shop.process.pid, number)
    assert shop.process.wait(30) == 0
    until(lambda: not any(alive(member.pid) for member in family))
    assert "Traceback" not in shop.log


def test_the_shop_starts_with_nothing_set_up_and_shows_its_work_live(start_shop, page, data_dir):
    def shows(selector, text):
        expect(page.locator(selector)).to_contain_text(text)

    shop = start_shop(None)
    log_in_and_order(page, shop, "<b>tea</b>", "cake", "milk")
    page.click("#export")
    shows("#log", "tea")
    page.reload()
    shows("#state", "completed")
    shows("#log", "milk")
    lines = ["Sent order 1: <b>tea</b>", "Sent order 2: cake", "Sent order 3: milk"]
    assert page.text_content("#log").splitlines() == lines and page.locator("b, i").count() == 0
    assert page.evaluate("document.querySelector('progress').position") == 1

    page.click("#export")
    shows("#state", "running")
    page.click("#cancel")
    shows("#state", "canceled")
    shows("#log", "Canceled.")
    stops_cleanly(shop, os.killpg, signal.SIGINT)  # Ctrl-C.
    shows("#connection", "Connecting")
    until(lambda: not (data_dir / "postgres/data/postmaster.pid").exists())


def test_a_tab_of_an_earlier_login_cannot_order_and_shows_no_orders(shop, page):
    log_in_and_order(page, shop, "tea")
    cut_off, new = page.context.new_page(), page.context.new_page()
    cut_off.route("**/feed*", lambda route: route.abort())  # So it does not learn of the logout.
    for tab in (cut_off, new):
        tab.goto(shop.url)
    new.click("text=Log out")
    new.wait_for_selector("[name=name]")
    log_in_and_order(new, shop)
    with cut_off.expect_response("**/orders*") as posted:
        order(cut_off, "for the first user")
    assert posted.value.status == 401
    for tab in (page, cut_off):
        expect(tab.get_by_text("login has ended")).to_be_visible()
        expect(tab.locator("li, form")).to_have_count(0)


def test_a_double_click_exports_once(shop, page):
    log_in_and_order(page, shop)
    [(before,)] = sql(shop.database, count := "SELECT count(*) FROM shop_export")
    held = []
    page.route(re.compile(r"/exports(\?|$)"), lambda route: held.append(route))
    page.dblclick("#export")
    until(lambda: page.title() and len(held) == 2)  # Routes are called only inside a page's call.
    for route in held:
        route.continue_()
    assert [route.request.response().status for route in held] == [202, 202]
    expect(page.locator("#state")).to_have_text("waiting")
    assert sql(shop.database, count) == [(before + 1,)]


@pytest.mark.parametrize("lost", ["request", "response"])
def test_a_failed_order_keeps_its_text_and_is_stored_once(shop, page, lost):
    def lose(route):
        if lost == "response":
            route.fetch()
        route.abort()

    log_in_and_order(page, shop)
    page.route("**/orders*", lose, times=1)
    order(page, "tea")
    expect(page.locator("#problem")).to_contain_text("Try again")
    expect(page.locator("[name=item]")).to_have_value("tea")
    page.click("#order button")
    expect(page.locator("[name=item]")).to_have_value("")
    for item in ("tea", "cake"):  # Typed anew, the same item is another order.
        order(page, item)
    expect(page.locator("li")).to_have_text([re.compile(item) for item in ("cake", "tea", "tea")])
    expect(page.locator("#problem")).to_be_empty()


def test_a_running_export_shows_behind_fifty_newer_orders(shop, page):
    log_in_and_order(page, shop)
    page.click("#export")
    expect(page.locator("#state")).to_have_text("waiting")
    form = {"csrf_token": page.input_value("[name=csrf_token]"), "item": "tea"}
    for key in range(50):
        assert page.request.post(f"{shop.url}/orders", form=form | {"key": key}).ok
    page.reload()
    expect(page.locator("#state")).to_have_text("waiting")
    page.click("#cancel")
    expect(page.locator("#state")).to_have_text("canceled")
    order(page, "cake")
    expect(page.locator("li").first).to_contain_text("cake")
    assert page.locator("li").count() == 51


def test_a_lost_connection_shows_until_every_stream_is_back(shop, page):
    log_in_and_order(page, shop, "tea")
    page.context.set_offline(True)
    expect(page.locator("#connection")).to_contain_text("Connecting")
    page.context.set_offline(False)
    expect(page.locator("#connection")).to_be_empty()
    page.route("**/progress*", lambda route: route.fulfill(status=502))
    with page.expect_response("**/progress*"):
        page.click("#export")
    expect(page.locator("#connection")).to_contain_text("Connecting")
    page.route("**/progress*", lambda route: route.fulfill(status=404))  # As after retention.
    expect(page.locator("#state")).to_have_text("unknown")
    expect(page.locator("#export")).to_be_enabled()
    expect(page.locator("#connection")).to_be_empty()


def test_on_postgres_the_shops_order_and_event_share_a_transaction(start_shop, database):
    shop = start_shop(database)
    client = shop.client()
    client.headers["X-CSRFToken"] = re.search(r'token" value="(.+?)"', client.get("/").text)[1]
    client.post("/login", data={"name": "tester", "password": "secret"})
    assert client.post("/orders", data={"item": "tea", "key": "k"}).status_code == 201
    client.close()
    together = "SELECT item FROM shop_order o JOIN arbiter.events e ON e.xmin = o.xmin"
    assert sql(database, together) == [("tea",)]
    stops_cleanly(shop, os.kill, signal.SIGTERM)


def test_the_shop_makes_its_broker_before_its_processes_can_race_to(data_dir):
    """gunicorn refuses the port, which ends the worker before that has reached the broker."""
    env = environment(INSTANCE_PATH=data_dir, ARBITER_DATA_DIR=data_dir, BROKER_URL="", PORT="none")
    ended = subprocess.run(
        [sys.executable, "examples/orders/run.py"], cwd=ROOT, env=env, timeout=60
    )
    assert ended.returncode == 1
    with contextlib.closing(sqlite3.connect(data_dir / "broker.db")) as broker:
        assert broker.execute("SELECT name FROM kombu_queue").fetchall() == [("celery",)]


@pytest.mark.parametrize("rows", ["sqlite", "postgres"])
def test_the_shops_own_tests_pass_and_store_nothing(request, tmp_path, rows):
    settings = {"ARBITER_DATABASE_URL": "postgresql://127.0.0.1:1/unreachable"}
    if rows == "postgres":
        settings = {"TEST_DATABASE_URL": request.getfixturevalue("database")}
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "examples/orders"]
    subprocess.run(
        command, cwd=ROOT, env=environment(INSTANCE_PATH=tmp_path, **settings), check=True
    )
    if url := settings.get("TEST_DATABASE_URL"):
        assert sql(url, "SELECT FROM shop_user UNION ALL SELECT FROM arbiter.streams") == []


PASTE = """() => {
  const clipboardData = new DataTransfer();
  clipboardData.items.add(new File(["png"], "a.png", { type: "image/png" }));
  document.querySelector("#ask").dispatchEvent(new ClipboardEvent("paste", { clipboardData }));
}"""


def open_chat(page, url, name="tester"):
    expect.set_options(timeout=20_000)
    page.goto(url)
    page.fill("[name=name]", name)
    page.click("text=Log in")


def say(page, text):
    page.fill("[name=message]", text)
    page.click("#send")


def fail_a_patch(route):
    route.fulfill(status=502) if route.request.method == "PATCH" else route.continue_()


def test_the_chat_outlives_a_reload_and_a_kill_and_is_its_users_own(serve, page):
    settings = {"OPENAI_BASE_URL": "", "ARBITER_LEASE_SECONDS": 2}
    server = serve(app="examples.chat.app", flask_run=True, ready_path="/", **settings)
    # The stand-in says it back, so its length is the time that the reload and the kill have.
    asked, messages = "<b>one</b> <img src=x>" + " and on" * 10, page.locator("#messages li")
    open_chat(page, server.url)
    say(page, asked)
    expect(page.locator(".writing")).to_contain_text("<b>one</b>")
    page.reload()
    expect(page.locator(".writing")).to_contain_text("<img src=x>")
    server.kill()
    server.start()
    whole = (
        f"You said: {asked} No model is set, so this is a stand-in. It writes slowly, which gives "
        "you time to reload the page, open it in a second tab, press Stop, or kill the server and "
        "start it again."
    )
    expect(messages).to_have_text([asked, whole])

    page.click("text=New chat")
    expect(page.locator("#chats a")).to_have_text([asked])
    page.click("#chats a")
    expect(messages).to_have_text([asked, whole])
    assert page.locator("b, img").count() == 0
    first_users = page.url
    (stale := page.context.new_page()).goto(first_users)
    page.click("text=Log out")
    open_chat(page, server.url, "other")
    say(stale, "As somebody else")
    expect(stale.locator("#notice")).to_contain_text("login has changed")
    expect(stale.locator("#chats li")).to_have_count(0)
    expect(stale.locator("#messages li")).to_have_text(["As somebody else"])
    assert page.request.get(f"{server.url}/api/chat").json()["chats"] == []


def test_the_chat_asks_a_model_and_a_second_tab_follows_and_stops_it(serve, page):
    def model(request, sock):
        asked = request.json["messages"][-1]["content"]
        if asked == "Refuse":
            return 500
        sock.sendall(response(chunk({"content": "So far"}) + DONE * (asked == "Finish")))
        if asked == "Wait":
            sock.recv(1)  # Until the app hangs up.
        return None

    with Receiver(model) as endpoint:
        settings = {"OPENAI_BASE_URL": endpoint.url, "OPENAI_MODEL": "m", "OPENAI_API_KEY": "k"}
        server = serve(app="examples.chat.app:app", ready_path="/", no_proxy="*", **settings)
        open_chat(page, server.url)
        say(page, "Wait")
        expect(page.locator(".writing")).to_have_text("So far")
        with page.expect_popup() as opened:
            page.evaluate("open(location.href)")
        second = opened.value
        expect(second.locator("#messages li")).to_have_text(["Wait", "So far"])
        second.click("#stop")
        expect(page.locator("#stop")).to_be_hidden()

        shown = ["Wait", "So far"]
        for tab, asked, answer, notice in [
            (second, "Finish", ["So far"], ""),
            (page, "Break off", ["So far"], "The model broke off its answer."),
            (second, "Refuse", [], "The model's endpoint answered 500."),
        ]:
            say(tab, asked)
            expect(tab.locator("#messages li")).to_have_text(shown := [*shown, asked, *answer])
            expect(tab.locator("#stop")).to_be_hidden()
            expect(tab.locator("#notice")).to_have_text(notice)
        last = endpoint.requests[-1]
        assert [message["content"] for message in last.json["messages"]] == shown
        assert (last.json["model"], last.headers["Authorization"]) == ("m", "Bearer k")

        page.on("dialog", lambda dialog: dialog.accept("Finish"))
        page.get_by_label("Edit").last.click()
        expect(second.locator("#messages li")).to_have_text([*shown[:-1], "Finish", "So far"])
        second.click("#retry")
        expect(second.get_by_label("Earlier version")).to_have_count(2)
        page.evaluate(PASTE)
        expect(page.locator("#pictures img")).to_have_count(1)
        failures = [
            lambda route: route.abort(),
            lambda route: route.fulfill(status=404),  # As a proxy may, during a restart.
        ]
        page.route("**/api/chat", lambda route: failures.pop(0)(route), times=2)
        say(page, "Look")
        for notice in ("Failed to fetch", "404"):
            expect(page.locator("#notice")).to_contain_text(notice)
            expect(page.locator(".unsent")).to_have_text("Look")
            page.click("#retry")
        expect(second.locator("#messages img")).to_have_count(1)
        until(lambda: "image_url" in str(endpoint.requests[-1].json))

    def refuse(route):
        page.fill("[name=message]", "and the next")
        route.fulfill(status=413)

    page.route("**/api/chat", refuse, times=1)
    say(page, "Refused")
    expect(page.locator("[name=message]")).to_have_value("Refused and the next")

    offered = []
    page.on("dialog", lambda dialog: offered.append(dialog.default_value))
    page.route(re.compile("/api/chat/[^/]+$"), fail_a_patch)
    page.get_by_label("Rename").click()
    expect(page.locator("#notice")).to_contain_text("502")
    page.unroute_all()
    page.get_by_label("Rename").click()
    expect(second.locator("#chats a")).to_have_text(["Finish"])
    assert offered == ["Wait", "Finish"]
    page.fill("#search", "nowhere")
    expect(page.locator("#chats li")).to_have_count(0)
    second.get_by_label("Delete").click()
    expect(second.locator("#chats li, #messages li")).to_have_count(0)


def test_a_custom_dialect_resumes_ends_and_is_behind_our_keys(serve):
    server = serve(app="examples.dialect.app:app")
    stream = NamedStream(server.api())
    stream.write("a", "b")
    live = stream.api.follow("/cloud-events/orders", "1")
    stream.finish()
    second, end = live
    assert (second.json["source"], second.json["data"]) == ("/orders", {"text": "b"})
    assert end.json["type"] == "stream.end"
    assert stream.api.follow("/cloud-events/orders", end.id).status == 204
    assert server.client().follow("/cloud-events/orders").status == 401
