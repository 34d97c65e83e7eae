import contextlib
import os
import re
import signal
import subprocess
import sys

import psutil
import pytest
from playwright.sync_api import expect

from tests.support.dialects import NamedStream
from tests.support.postgres import sql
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


def log_in_and_order(page, shop, *items):
    page.goto(shop.url)
    page.fill("[name=name]", "<i>tester</i>")
    page.fill("[name=password]", "secret")
    page.click("button")
    for item in items:
        page.fill("[name=item]", item)
        page.click("#order button")
        expect(page.locator("li").first).to_contain_text(item, timeout=20_000)


def stops_cleanly(shop, send, number):
    family = psutil.Process(shop.process.pid).children(recursive=True)
    send(shop.process.pid, number)
    assert shop.process.wait(30) == 0
    until(lambda: not any(alive(member.pid) for member in family))
    assert "Traceback" not in shop.log


def test_the_shop_starts_with_nothing_set_up_and_shows_its_work_live(start_shop, page, data_dir):
    def shows(selector, text):
        expect(page.locator(selector)).to_contain_text(text, timeout=20_000)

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

    token = page.input_value("[name=csrf_token]")
    page.request.post(f"{shop.url}/logout", form={"csrf_token": token})  # As another tab would.
    shows("#problem", "Disconnected")
    stops_cleanly(shop, os.killpg, signal.SIGINT)  # Ctrl-C.
    until(lambda: not (data_dir / "postgres/data/postmaster.pid").exists())


def test_on_postgres_the_shops_order_and_event_share_a_transaction(start_shop, database):
    shop = start_shop(database)
    client = shop.client()
    client.headers["X-CSRFToken"] = re.search(r'token" value="(.+?)"', client.get("/").text)[1]
    client.post("/login", data={"name": "tester", "password": "secret"})
    assert client.post("/orders", data={"item": "tea"}).status_code == 201
    client.close()
    together = 'SELECT item FROM "order" o JOIN arbiter.events e ON e.xmin = o.xmin'
    assert sql(database, together) == [("tea",)]
    stops_cleanly(shop, os.kill, signal.SIGTERM)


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
        assert sql(url, 'SELECT FROM "user" UNION ALL SELECT FROM arbiter.streams') == []


def test_the_chat_answer_survives_a_reload_in_mid_sentence(serve, page):
    server = serve(app="examples.chat.app", flask_run=True, ready_path="/")
    words = " ".join(f"w{n}" for n in range(25))
    page.goto(server.url)
    page.fill("[name=message]", words)
    page.click("button")
    page.wait_for_function("document.getElementById('answer')?.textContent.includes('w1 ')")
    assert "w24" not in page.inner_text("#answer")
    page.reload()
    expect(page.locator("#answer")).to_have_text(f"You asked: {words}", timeout=20_000)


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
