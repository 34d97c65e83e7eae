"""The browser module in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.browser.tabs import (
    APP,
    constant_writes,
    last_state,
    publish,
    seen_by,
    the_one_that_reads,
)
from tests.support.fronts import nginx
from tests.support.waiting import until


def test_ten_tabs_share_one_connection_and_outlive_the_tabs_that_hold_it(host, tabs):
    api, user = host.api("default"), tabs.log_in(host)
    with constant_writes(api, user) as written:
        for _ in range(10):
            seen_by(tabs.open(host), 1)
        for _ in range(3):
            the_one_that_reads(tabs).close()
            seen_by(tabs.context.pages[-1], len(written) + 5)
    assert [seen_by(page, len(written)) for page in tabs.context.pages] == [written] * 7
    the_one_that_reads(tabs)
    until(lambda: api.metrics()["arbiter_readers"] == 1)


def test_tabs_and_htmx_get_each_event_once_through_502s_and_a_restart(serve, tabs):
    server, other = serve(app=APP), serve(app=APP)
    api = other.api("default")
    with nginx(upstream=server.url) as front:
        user = tabs.log_in(front)
        pages, table = [tabs.open(front) for _ in range(3)], tabs.context.new_page()
        table.goto(f"{front.url}/htmx")
        publish(api, user, "<li>1</li>")
        table.locator("li").wait_for()
        with table.expect_response(lambda response: response.status == 502):
            server.kill()
        publish(api, user, "<li>2</li>")
        until(lambda: all(last_state(page) == "connecting" for page in pages))
        server.start()
        publish(api, user, "<li>3</li>")
        assert [seen_by(page, 3) for page in pages] == [[f"<li>{n}</li>" for n in "123"]] * 3
        table.locator("li", has_text="3").wait_for()
        assert table.locator("li").all_text_contents() == list("123")


def test_an_expired_ticket_is_asked_for_again(host, tabs):
    def ticket():
        asked.append(api.send_json("/v1/tickets", {"url": "/v1/streams/s/sse", "ttl_seconds": 2}))
        return asked[-1]["url"]

    api, asked = host.api(), []
    tabs.context.expose_function("askForUrl", ticket)
    with constant_writes(api, "s") as written:
        pages = [tabs.open(host, None) for _ in range(2)]
        the_one_that_reads(tabs)
        before = len(asked)
        until(lambda: tabs.reading() is not None and len(asked) >= before + 2)
    assert [seen_by(page, len(written)) for page in pages] == [written] * 2


def test_after_a_change_of_login_no_tab_gets_the_other_users_events(host, tabs):
    api, first = host.api("default"), tabs.log_in(host)
    publish(api, first, "first's")
    holder, sharer = tabs.open(host), tabs.open(host)
    assert seen_by(sharer, 1) == seen_by(holder, 1) and the_one_that_reads(tabs) is holder
    second = tabs.log_in(host)
    publish(api, second, "second's")  # Both cursors are now the same.
    newcomer = tabs.open(host)
    seen_by(newcomer, 1)
    publish(api, first, "first's too")
    seen_by(sharer, 2)
    publish(api, second, "second's too", "and this")  # Or the sharer's cursor would be refused.
    holder.close()
    until(lambda: "another stream" in last_state(sharer))
    assert seen_by(sharer, 2) == ["first's", "first's too"]
    assert seen_by(newcomer, 3) == ["second's", "second's too", "and this"]


@pytest.mark.parametrize("url", ["/room", "/greetings"])
def test_two_logins_do_not_share_even_one_stream(host, tabs, url):
    api, pages = host.api("default"), []
    publish(api, "room", "early")
    for _ in range(2):
        tabs.log_in(host)
        pages.append(tabs.open(host, url))
        seen_by(pages[-1], 1)
    publish(api, "room", "late")
    count = api.get("/v1/streams/room").json()["last_seq"]
    assert all(seen_by(page, count) for page in pages) and tabs.reading() == pages


def test_without_web_locks_each_tab_has_its_own_connection(host, tabs):
    user = tabs.log_in(host)
    pages = [tabs.open(host, has_locks=False) for _ in range(2)]
    publish(host.api("default"), user, {"text": "é😀\n\n\u2028"})
    assert [seen_by(page, 1) for page in pages] == [[{"text": "é😀\n\n\u2028"}]] * 2
    assert tabs.reading() == pages


def test_a_gap_and_the_end_reach_every_tab_and_then_it_stops(host, tabs):
    api, user = host.api("default"), tabs.log_in(host)
    publish(api, user, 1)
    pages = [tabs.open(host), tabs.open(host)]
    assert [seen_by(page, 1) for page in pages] == [[1]] * 2
    api.send_json(f"/v1/streams/{user}/close", status=204)
    until(lambda: all(last_state(page) == "closed" for page in pages))
    assert [seen_by(page, 2) for page in pages] == [[1, {"reason": "closed"}]] * 2
    api.send_json("/v1/streams/short", {"max_events": 1}, 200, "PUT")
    publish(api, "short", 1, 2)
    url = api.send_json("/v1/tickets", {"url": "/v1/streams/short/sse?last_event_id=0"})["url"]
    late = tabs.open(host, url)
    assert (seen_by(late, 2)[1], late.evaluate("gaps")) == (2, ["stream.gap"])


def test_a_refusal_closes_it_and_says_why(host, tabs):
    page = tabs.open(host)
    until(lambda: last_state(page) == "The server answered 401.")
    assert not tabs.reading()


def test_tabs_that_begin_at_different_places_share_and_each_keeps_its_own(host, tabs):
    api, user = host.api("default"), tabs.log_in(host)
    publish(api, user, 1, 2, 3)
    pages = [tabs.open(host, f"/rows/{seq}") for seq in (1, 3)]
    until(lambda: last_state(pages[1]) == "open")
    the_one_that_reads(tabs)
    api.send_json(f"/v1/streams/{user}/events", {"type": "filtered", "data": 4})
    pages.append(tabs.open(host, "/rows/0?after=4"))  # The others never get this id.
    until(lambda: all(last_state(page) == "open" for page in pages))
    the_one_that_reads(tabs)
    publish(api, user, 5)
    assert [seen_by(pages[0], 3), *(seen_by(page, 1) for page in pages[1:])] == [
        [2, 3, 5],
        [5],
        [5],
    ]


def test_frames_that_may_depend_on_the_query_are_shared_only_if_it_is_the_same(host, tabs):
    api, user = host.api("default"), tabs.log_in(host)
    pages = [tabs.open(host, f"/hello?word={word}") for word in ("hi", "ho", "hi&since_seq=0")]
    until(lambda: last_state(pages[-1]) == "open" and len(tabs.reading()) == 2)
    publish(api, user, 1)
    assert [seen_by(page, 1) for page in pages] == [["hi 1"], ["ho 1"], ["hi 1"]]


def test_only_the_source_that_htmx_makes_after_a_close_goes_on_from_its_place(host, relay, tabs):
    def is_source_closed_with(status):
        return table.expect_response(lambda response: response.status == status)

    api, user, table = host.api("default"), tabs.log_in(host), tabs.context.new_page()
    publish(api, user, "<li>1</li>")
    table.goto(f"{relay.url}htmx")
    table.locator("li").wait_for()
    tabs.context.add_cookies([{"name": "away", "value": "yes", "url": host.url}])
    with is_source_closed_with(404):
        relay.cut()
    tabs.context.clear_cookies(name="away")
    publish(api, user, "<li>2</li>")
    expect(table.locator("li")).to_have_text(["1", "2"], timeout=20_000)
    first_row = """async () => {
        const source = htmx.createEventSource("/rows");
        const { data } = await new Promise((resolve) => (source.onmessage = resolve));
        return source.close() ?? data;
    }"""
    assert table.evaluate(first_row) == "<li>1</li>"
    with is_source_closed_with(204):
        api.send_json(f"/v1/streams/{user}/close", status=204)
    with is_source_closed_with(204):
        pass  # htmx has made another.
    assert table.locator("li").all_text_contents() == ["1", "2"]
