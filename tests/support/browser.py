"""The system's Chromium, driven by Playwright."""

import contextlib

from playwright.sync_api import sync_playwright

from tests.support.waiting import program

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def chromium_page():
    path = program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        page = browser.new_page()
        page.set_default_timeout(30_000)
        yield page
        browser.close()


def open_event_source(page, name, url, types):
    """A bare EventSource: it never closes itself, and does nothing about errors."""
    page.evaluate(
        """([name, url, types]) => {
            const source = new EventSource(url);
            const state = window[name] = {source, seen: [], opened: 0};
            source.onopen = () => state.opened++;
            for (const type of types) source.addEventListener(type, ({lastEventId, data}) =>
                state.seen.push(`id: ${lastEventId}\\nevent: ${type}\\ndata: ${data}`));
        }""",
        [name, url, types],
    )
    page.wait_for_function(f"() => window['{name}'].opened")
