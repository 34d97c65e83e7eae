"""The system's Chromium, driven by Playwright."""

import contextlib

from playwright.sync_api import sync_playwright

from tests.support.waiting import program

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    # Each window would load pages for an address bar, and draw with a simulated GPU.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,SpareRendererForSitePerProcess",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def launch():
    """While it is open, this thread has a running asyncio loop."""
    path = program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        yield browser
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
