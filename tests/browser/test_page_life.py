"""The module through a page's life, in Chromium and Firefox with their caches and throttling on."""

import contextlib
import secrets
import time
from functools import partial
from urllib.parse import urlencode

import pytest

from tests.browser.tabs import constant_writes, publish
from tests.support.stock_browsers import Chromium, Firefox
from tests.support.waiting import until


@pytest.fixture(scope="module", params=[Chromium, Firefox])
def browser(request, tmp_path_factory):
    with request.param.launch(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


class Visit:
    """One user's tabs, each of which follows that user's feed."""

    def __init__(self, browser, host):
        self.browser, self.site, self.tabs = browser, host.url, []
        self.api, self.user, self.written = host.api("default"), f"u{secrets.token_hex(4)}", []

    def url(self, **more):
        return f"{self.site}/tab?{urlencode({'user': self.user, 'url': '/feed', **more})}"

    def open(self, count):
        for _ in range(count):
            self.tabs.append(self.browser.open(self.url()))
            self.wait_for(self.tabs[-1], "states.at(-1) === 'open'")
        return self.leader()

    def wait_for(self, tab, condition):
        until(lambda: self.browser.evaluate(tab, condition), what=condition)

    def each(self, script, but=None):
        return [self.browser.evaluate(tab, script) for tab in self.tabs if tab != but]

    def leader(self, but=None):
        """Wait until one tab reads, and all say that they are open."""

        def only_reader():
            tabs = [tab for tab in self.tabs if tab != but]
            reading = self.each("reading", but)
            is_open = all(self.each("states.at(-1) === 'open'", but))
            return is_open and sum(reading) == 1 and tabs[reading.index(1)]

        return until(only_reader, what="one tab to read for all")

    def assert_next_event_arrives(self, but=None):
        self.written.append(len(self.written))
        publish(self.api, self.user, self.written[-1])
        self.assert_all_have(self.written, but)

    def assert_all_have(self, events, but=None):
        until(lambda: all(self.each(f"seen.length >= {len(events)}", but)), what="the events")
        assert all(seen == events for seen in self.each("seen", but))

    def follow_link(self, tab, page):
        self.browser.evaluate(
            tab, f"void setTimeout(() => location.href = '{self.url(page=page)}')"
        )
        self.wait_for(tab, f"location.search.endsWith('={page}') && states.at(-1) === 'open'")


@pytest.fixture
def visit(browser, host):
    visit = Visit(browser, host)
    yield visit
    for tab in visit.tabs:
        browser.close(tab)


def test_a_page_that_is_left_holds_nothing_and_goes_on_when_it_is_shown_again(visit, browser):
    tab = visit.open(1)
    last = 6 if isinstance(browser, Chromium) else 0  # A site gets six connections.
    for page in range(last + 1):
        visit.follow_link(tab, page)
    locks = "navigator.locks.query().then(({ held, pending }) => held.length + pending.length == 1)"
    visit.wait_for(tab, locks)
    until(lambda: visit.api.metrics()["arbiter_readers"] <= 1)
    visit.open(1)
    browser.show(tab)
    visit.assert_next_event_arrives()
    for page in (7, 8):  # It leaves as the leader, and then as a follower.
        visit.follow_link(tab, page)
        visit.assert_next_event_arrives()
        browser.evaluate(tab, "history.back()")
        visit.wait_for(tab, f"location.search.endsWith('={last}') && states.at(-1) === 'open'")
        # Firefox decides before it tells the page, and keeps none that has a request or a lock.
        assert browser.evaluate(tab, "wasCached") or isinstance(browser, Firefox)
        visit.assert_next_event_arrives()
        visit.leader()


@contextlib.contextmanager
def paused(browser, tab):
    browser.call(tab, "Debugger.enable")
    browser.send(tab, "Runtime.evaluate", expression="debugger")
    try:
        yield
    finally:
        browser.call(tab, "Debugger.disable")


@contextlib.contextmanager
def frozen(browser, tab):
    browser.call(tab, "Page.setWebLifecycleState", state="frozen")
    try:
        yield
    finally:
        browser.call(tab, "Page.setWebLifecycleState", state="active")


@contextlib.contextmanager
def in_a_loop(browser, tab):
    """Nothing can reach a page in a loop, so the loop ends by itself."""
    loop = "() => { for (const end = Date.now() + 6000; Date.now() < end; ); }"
    browser.evaluate(tab, f"void setTimeout({loop}, 50)")
    yield


@contextlib.contextmanager
def without_token(browser, tab, answer):
    browser.evaluate(tab, f"askForHeaders = () => {answer}; dispatchEvent(new Event('online'))")
    yield
    browser.evaluate(tab, "askForHeaders = () => ({})")


TROUBLES = {
    Chromium: [
        paused,
        frozen,
        partial(without_token, answer="Promise.reject()"),
        partial(without_token, answer="new Promise(() => {})"),
    ],
    Firefox: [in_a_loop],
}


def test_hidden_tabs_keep_a_healthy_leader_and_replace_one_in_trouble(visit, browser):
    visit.open(3)
    cover = browser.open("about:blank")
    until(lambda: all(visit.each("document.hidden")))
    leader, requests = visit.leader(), visit.each("requests")
    time.sleep(3)  # Nothing should happen, in more time than it takes to replace a leader.
    assert visit.each("requests") == requests
    for trouble in TROUBLES[type(browser)]:
        with constant_writes(visit.api, visit.user, visit.written), trouble(browser, leader):
            visit.leader(but=leader)
        visit.assert_all_have(visit.written)
        leader = visit.leader()
    browser.close(cover)


def test_after_a_silent_cut_it_connects_when_shown_or_back_online(visit, browser, relay):
    visit.site = relay.url.rstrip("/")
    leader = visit.open(2)
    browser.show(leader)
    visit.assert_next_event_arrives()
    [follower] = set(visit.tabs) - {visit.leader()}
    relay.silence()  # The browser's idle sockets too.
    browser.show(follower)
    visit.assert_next_event_arrives()
    relay.black_hole = True
    relay.silence()
    visit.each("dispatchEvent(new Event('offline'))")
    until(lambda: all(visit.each("states.at(-1) === 'connecting'")))
    relay.black_hole = False
    visit.each("dispatchEvent(new Event('online'))")
    visit.assert_next_event_arrives()
    visit.leader()
