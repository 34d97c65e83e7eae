import pytest
from playwright.sync_api import expect

from tests.support.dialects import NamedStream


@pytest.mark.parametrize("flask_run", [True, False])
def test_orders_appear_live_behind_the_hosts_login(serve, database, page, tmp_path, flask_run):
    (config := tmp_path / "gunicorn.conf.py").write_text("from arbiter.server.hooks import *")
    server = serve(
        app="examples.orders.app:app",
        flask_run=flask_run,
        flags=["-c", config],
        ready_path="/",
        DATABASE_URL=database.replace("://", "+psycopg2://"),
    )
    assert server.client().get("/orders/feed").status_code == 401
    page.goto(server.url)
    page.fill("[name=name]", "tester")
    page.click("button")
    for item in ("tea", "<b>cake</b>"):
        page.fill("[name=item]", item)
        page.click("button")
        expect(page.locator("li").first).to_have_text(f"tester ordered {item}", timeout=20_000)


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
