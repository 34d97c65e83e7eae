"""The browser module on a live page: a list of streams that changes, viewers and signals."""

import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile

import pytest

from tests.browser.tabs import last_state, publish, seen_by, the_one_that_reads
from tests.support.waiting import until


def join_team(tabs, host):
    name = f"t{secrets.token_hex(4)}"
    tabs.context.add_cookies([{"name": "team", "value": name, "url": host.url}])
    return name


def values(page, count):
    return [each["data"] for each in seen_by(page, count)]


@pytest.mark.parametrize("count", [1, 3])
def test_tabs_go_on_when_their_readers_list_changes(host, tabs, count):
    api, user, old_team = host.api("default"), tabs.log_in(host), join_team(tabs, host)
    pages = [tabs.open(host, "/desk") for _ in range(count)]
    publish(api, user, "own")
    seen_by(pages[0], 1)
    publish(api, old_team, "old team's")
    assert [values(page, 2) for page in pages] == [["own", "old team's"]] * count
    the_one_that_reads(tabs)

    new_team = join_team(tabs, host)
    publish(api, new_team, "new team's")
    api.post(f"/disconnect/{user}").raise_for_status()
    assert [values(page, 3)[2:] for page in pages] == [["new team's"]] * count
    publish(api, old_team, "no longer theirs")
    publish(api, user, "own again")
    assert [values(page, 4)[3:] for page in pages] == [["own again"]] * count

    reading = the_one_that_reads(tabs)
    if count > 1:  # Another must go on from a cursor that it got from this one.
        pages.remove(reading)
        reading.close()
    publish(api, new_team, "last")
    assert all(values(page, 5)[3:] == ["own again", "last"] for page in pages)
    until(lambda: all(last_state(page) == "open" for page in pages))


@pytest.mark.parametrize(("url", "error"), [("/desk", "answered 400"), ("/team", "login changed")])
def test_a_list_closes_when_the_user_behind_its_url_changes(host, tabs, url, error):
    api, first, team = host.api("default"), tabs.log_in(host), join_team(tabs, host)
    publish(api, team, "before")
    pages = [tabs.open(host, url) for _ in range(2)]
    assert [values(page, 1) for page in pages] == [["before"]] * 2
    the_one_that_reads(tabs)
    second = tabs.log_in(host)
    # At /team the second user has had the same list, so the server takes the first one's cursor.
    api.follow(url, headers={"Cookie": f"user={second}; team={team}"}).close()
    publish(api, join_team(tabs, host), "only for the second user")
    api.post(f"/disconnect/{first}").raise_for_status()
    until(lambda: all(error in last_state(page) for page in pages))
    assert [values(page, 1) for page in pages] == [["before"]] * 2 and not tabs.reading()


@pytest.mark.parametrize("as_list", [False, True], ids=["one stream", "a list"])
def test_a_tab_that_shares_a_connection_gets_the_viewers_and_each_signal_once(host, tabs, as_list):
    def framed(data):
        return {"stream": team, "data": data} if as_list else data

    def signals(page):
        return [each for each in page.evaluate("seen") if "count" not in str(each)]

    api, user, team = host.api("default"), tabs.log_in(host), join_team(tabs, host)
    url, alone = "/watch?list" if as_list else "/watch", {"count": 1, "viewers": [{"name": user}]}
    holder = tabs.open(host, url)
    assert seen_by(holder, 1) == [framed(alone)]
    api.post(f"/signal/{team}", json="early").raise_for_status()
    seen_by(holder, 2)

    # The viewers do not change, so no new list is sent to the holder.
    sharer = tabs.open(host, url)
    assert seen_by(sharer, 1)[0] == framed(alone) and the_one_that_reads(tabs) is holder
    for word in ("one", "two"):
        api.post(f"/signal/{team}", json=word).raise_for_status()
        until(lambda word=word: framed(word) in signals(sharer))
    with api.follow(url, headers={"Cookie": f"user=other; team={team}"}):
        until(lambda: "other" in str(sharer.evaluate("seen.at(-1)")))
    assert signals(sharer) == [framed("one"), framed("two")]
    assert signals(holder) == [framed("early"), *signals(sharer)]
    assert tabs.reading() == [holder]


def test_a_tab_that_joins_amid_signals_gets_none_twice(host, tabs):
    api, _, team = host.api("default"), tabs.log_in(host), join_team(tabs, host)
    seen_by(tabs.open(host, "/watch"), 1)
    done = threading.Event()

    def send():
        for number in takewhile(lambda _: not done.is_set(), range(5000)):
            api.post(f"/signal/{team}", json=number + 1).raise_for_status()

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        try:
            pages = [tabs.open(host, "/watch") for _ in range(3)]
            the_one_that_reads(tabs)
            seen = [seen_by(page, 30) for page in pages]
        finally:
            done.set()
    sending.result()
    for numbers in ([each for each in own if isinstance(each, int)] for own in seen):
        assert len(numbers) == len(set(numbers))
