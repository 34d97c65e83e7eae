"""Streams behind a proxy that compresses, and tickets behind one that strips a prefix."""

import contextlib

import pytest

from tests.api.chats.talking import turn
from tests.support.dialects import NamedStream
from tests.support.fronts import compressing_proxy, nginx
from tests.support.server import Server
from tests.support.sse import Api

pytestmark = pytest.mark.slow

#: Each prefix that nginx strips, and what it tells the app of it.
STRIPPED = {
    "/sub": "",
    "/api": "",
    "/two/deep": "",
    "/told": "proxy_set_header X-Forwarded-Prefix /told;",
    "/half/told": "proxy_set_header X-Forwarded-Prefix /told;",
}


@pytest.fixture(scope="module")
def site(cluster):
    with contextlib.closing(Server(cluster.new_database(), 1, "tests.web.proxied_app:app")) as site:
        yield site.start()


@pytest.fixture(scope="module")
def stripping(site):
    rules = "".join(
        f"location {prefix}/ {{ proxy_pass http://arbiter/; {told} }}"
        for prefix, told in STRIPPED.items()
    )
    with nginx(site, rules=rules) as front, Api(front.url) as browser:
        yield browser


@pytest.fixture(scope="module", params=["node", "nginx"])
def compressing(request, site):
    gzip = "gzip on; gzip_types *; gzip_proxied any;"
    front = compressing_proxy(site) if request.param == "node" else nginx(site, rules=gzip)
    with front as running, Api(running.url, site.api("default").key) as api:
        api.timeout = 5
        assert api.get("/openapi.json").headers["Content-Encoding"] == "gzip"
        yield api


def test_each_dialects_events_pass_a_compressing_proxy_at_once(compressing, dialect_type):
    dialect = dialect_type(compressing)
    with dialect.follow() as stream:
        dialect.write("now")
        assert dialect.read(stream, 1) == ["now"]


@pytest.mark.parametrize("path", ["/feed", "/admin/console-api/v1/streams/feed/sse"])
def test_a_hosts_events_pass_a_compressing_proxy_at_once(compressing, path):
    NamedStream(compressing, "feed").write("now")
    with compressing.follow(path) as stream:
        assert stream.one().json == {"text": "now"}


@pytest.mark.parametrize("path", ["/api/chat", "/v1/chat"])
def test_a_chats_first_words_pass_a_compressing_proxy_at_once(compressing, path):
    with compressing.follow(path, None, "POST", turn(agent="unfinished")) as stream:
        assert stream.take(3)[2].json["delta"] == "So far"


def test_a_hosts_own_cache_control_stays_beside_no_transform(site):
    with site.client().follow("/feed") as stream:
        assert stream.headers["Cache-Control"] == "private, no-cache, no-transform"
    assert site.client().get("/page").headers["Cache-Control"] == "private, no-cache"


def test_a_hosts_compressing_hook_leaves_a_stream_alone(site):
    with site.client().follow("/feed", headers={"X-Compress": "yes"}) as stream:
        assert "Content-Encoding" not in stream.headers


def test_the_answer_that_only_says_retry_forbids_transforming(site):
    url = ticketed(site.api(max_streams=1), "/v1/streams/s/sse")
    with site.client().follow(url):
        refusal = site.client().get(url)
    assert refusal.text.startswith("retry:")
    assert refusal.headers["Cache-Control"] == "no-store, no-transform"


def ticketed(api, url, at=""):
    return api.send_json(f"{at}/v1/tickets", {"url": url})["url"]


@pytest.mark.parametrize("prefix", STRIPPED)
@pytest.mark.parametrize("asked", ["directly", "through the proxy"])
def test_a_ticket_opens_its_one_path_behind_a_stripped_prefix(site, stripping, prefix, asked):
    api = site.api()
    NamedStream(api).write("mine")
    with Api(stripping.base_url, api.key) as proxied:
        backend, at = (api, "") if asked == "directly" else (proxied, prefix)
        url = ticketed(backend, f"{prefix}/v1/streams/orders/sse?types=note", at)
    with stripping.follow(url) as stream:
        assert stream.one().json == {"text": "mine"}
        assert stream.headers["X-Script-Root"] == ("/told" if STRIPPED[prefix] else "")
    for old, new in [("orders", "other"), ("/sse", "/events"), ("types=note", "")]:
        assert stripping.get(url.replace(old, new)).status_code == 403


@pytest.mark.parametrize("prefix", ["", "/sub"])
@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("/v1/streams", "/task-events"),
        ("/api/tasks", "/v1/runs"),
        ("/v1/streams/a-name-with-slashes", "/v1/streams/other/events"),
    ],
)
def test_a_ticket_does_not_open_a_route_that_its_path_ends_with(site, prefix, start, end):
    query = ticketed(site.api(), prefix + start + end).partition("?")[2]
    for claimed in ({}, {"X-Forwarded-Prefix": prefix + start}):
        assert site.client().get(f"{end}?{query}", headers=claimed).status_code == 403


def test_a_ticket_is_refused_under_a_prefix_that_is_known_to_be_another(site, stripping):
    url = ticketed(site.api(), "/sub/v1/streams")
    assert stripping.get(url).status_code == 200
    assert stripping.get(url.replace("/sub", "/told")).status_code == 403
