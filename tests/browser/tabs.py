"""Tabs of one browser, each of which follows a feed with the module."""

import contextlib
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support.waiting import until

APP = "tests.browser.app:app"

_FOLLOW = """async ([url, hasLocks]) => {
    if (!hasLocks) delete Navigator.prototype.locks;
    const { follow } = await import("/arbiter.js");
    Object.assign(window, { seen: [], gaps: [], states: [], reading: 0 });
    const fetchItself = fetch;
    window.fetch = (url, init) => {
        reading++;
        init.signal.addEventListener("abort", () => reading--);
        return fetchItself(url, init);
    };
    window.feed = follow(url ?? (() => askForUrl()), {
        onEvent: ({ data }) => seen.push(data),
        onGap: ({ type }) => gaps.push(type),
        onStatus: (status, error) => states.push(error?.message ?? status),
    });
}"""


class Tabs:
    def __init__(self, context):
        self.context = context

    def log_in(self, front):
        name = f"u{secrets.token_hex(4)}"
        self.context.add_cookies([{"name": "user", "value": name, "url": front.url}])
        return name

    def open(self, front, url="/feed", has_locks=True):
        """With no `url`, the page's `askForUrl` gives it."""
        page = self.context.new_page()
        page.goto(front.url)
        page.evaluate(_FOLLOW, [url, has_locks])
        return page

    def reading(self):
        """The tabs that have a connection of their own."""
        return [page for page in self.context.pages if page.evaluate("window.reading")]


def the_one_that_reads(tabs):
    return until(lambda: (pages := tabs.reading()) and len(pages) == 1 and pages[0])


def publish(api, stream, *values):
    api.send_json(f"/v1/streams/{stream}/events", [{"data": value} for value in values])


@contextlib.contextmanager
def constant_writes(api, stream, written=None):
    """Publishes the numbers that follow those in `written`, and adds them to it."""

    def write():
        while not enough.wait(0.02):
            publish(api, stream, len(written))
            written.append(len(written))

    written, enough = [] if written is None else written, threading.Event()
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        try:
            yield written
        finally:
            enough.set()
        writing.result()


def seen_by(page, count):
    page.wait_for_function(f"seen.length >= {count}", polling=50)
    return page.evaluate("seen")


def last_state(page):
    return page.evaluate("states.at(-1)")
