"""A real browser's EventSource, on another origin."""

import httpx

from tests.support.browser import open_event_source
from tests.support.dialects import DIALECTS, AgentRun
from tests.support.sse import Frame
from tests.support.waiting import until

TYPES = ["note", "line", "input.message", "task.updated"]


def watch(page, name, dialect, url=None):
    ticketed = dialect.api.send_json("/v1/tickets", {"url": dialect.path})["url"]
    open_event_source(page, name, str(httpx.URL(url or dialect.api.base_url).join(ticketed)), TYPES)


def texts(page, name, dialect):
    return [dialect.text(Frame(raw)) for raw in page.evaluate(f"window['{name}'].seen")]


def test_every_dialect_is_followed_through_a_restart_and_a_finished_one_stops(serve, page):
    other = serve()
    server = serve(2, ARBITER_CORS_ORIGINS=other.url, flags=["--access-logfile", "-"])
    page.goto(f"{other.url}/healthz")
    dialects = {name: kind(server.api()) for name, kind in DIALECTS.items()}
    for name, dialect in dialects.items():
        watch(page, name, dialect)

    expected = []
    for text in ("before the first event", "after some"):
        server.stop()
        for dialect in dialects.values():
            dialect.write(text, via=other.client(dialect.api.key))
        server.start()
        for dialect in dialects.values():
            dialect.write("live")
        expected += [text, "live"]
        for name, dialect in dialects.items():
            page.wait_for_function(f"window['{name}'].seen.length >= {len(expected)}")
            assert texts(page, name, dialect) == expected

    for name, dialect in dialects.items():
        if dialect.ends:
            opened = page.evaluate(f"window['{name}'].opened")
            dialect.finish()
            page.wait_for_function(f"window['{name}'].source.readyState === EventSource.CLOSED")
            assert page.evaluate(f"window['{name}'].opened") == opened
            assert texts(page, name, dialect) == expected
            until(lambda path=dialect.path: f'GET {path}?ticket=- HTTP/1.1" 204' in server.log)


def test_it_keeps_trying_while_the_database_is_down(serve, own_cluster, page):
    server = serve(1, own_cluster.new_database())
    run = AgentRun(server.api())
    page.goto(f"{server.url}/healthz")
    watch(page, "run", run)
    own_cluster.stop()
    server.process.send_signal(1)  # HUP makes it reconnect.
    page.wait_for_function("window.run.opened >= 4")
    own_cluster.start()
    until(lambda: run.api.get("/readyz").status_code == 200)
    run.write("back")
    page.wait_for_function("window.run.seen.length")
    assert texts(page, "run", run) == ["back"]
