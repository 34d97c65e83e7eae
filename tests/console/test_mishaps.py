"""The console's lists and forms, through refreshes, double clicks, lost answers and outages."""

import pytest
from playwright.sync_api import expect

from tests.console.using import click, forgive, refresh


def test_a_refresh_moves_neither_the_focus_nor_a_click_to_another_row(console, api):
    def create(message):
        body = {"schedule": "weekly", "message": message, "timezone": "Asia/Tokyo"}
        api.send_json("/v1/schedules", body)

    create("first")
    click(console, "Schedules", "link")
    row, states = console.locator("tr", has_text="first"), expect(console.locator("td .badge"))
    expect(row).to_contain_text("every monday at 09:00 Asia/Tokyo")
    row.get_by_role("button").focus()
    create("second")
    refresh(console)
    states.to_have_count(2)
    console.keyboard.press("Enter")
    states.to_have_text(["active", "paused"])
    expect(row.get_by_role("button", name="Resume")).to_be_focused()

    row.get_by_role("button").hover()
    with console.expect_request_finished():
        console.mouse.down()
        create("third")
        refresh(console)
    console.mouse.up()
    states.to_have_text(["active"] * 3)


@pytest.mark.parametrize(
    ("view", "label", "listed"),
    [
        ("Schedules", "Create", "/v1/schedules"),
        ("Runs", "Ask", "/v1/requests"),
        ("Streams", "Publish", "/v1/streams/demo/events"),
    ],
)
def test_a_form_outlasts_an_outage_a_lost_answer_and_a_double_click(
    console, complaints, api, view, label, listed
):
    def lose_answer(route):
        route.fetch()
        route.abort()

    console.route("**/v1/**", lambda route: route.fulfill(status=503))
    console.goto(f"{api.base_url}/#/{view.lower()}")
    console.reload()
    expect(console.locator("main > .problem:visible")).to_have_text("HTTP 503")
    console.unroute("**/v1/**")
    refresh(console)
    expect(send := console.get_by_role("button", name=label)).to_be_visible()
    expect(console.locator("select:invalid")).to_have_count(0)  # It has its agents.

    posts = []
    console.on("request", lambda request: request.method == "POST" and posts.append(request))
    console.route("**/v1/**", lambda r: lose_answer(r) if r.request.post_data else r.continue_())
    send.click()
    expect(console.locator("form .problem")).to_contain_text("Try again")
    console.unroute("**/v1/**")
    with console.expect_response(lambda response: response.request.method == "POST"):
        send.click()
    console.mouse.down(click_count=2)  # The second click comes after the first has had its answer.
    console.mouse.up(click_count=2)
    expect(console.locator("td, .row").first).to_be_visible()
    [stored] = [each for each in api.get(listed).json().values() if isinstance(each, list)]
    assert (len(stored), len(posts)) == (1, 2)
    forgive(complaints)
