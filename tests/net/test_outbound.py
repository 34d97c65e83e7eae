import os
import socket

import pytest

from arbiter import ArbiterError
from arbiter.net.outbound import http_client
from tests.support.receiver import Receiver
from tests.support.server import cli, reach
from tests.support.waiting import free_port


@pytest.fixture(autouse=True)
def no_proxies_of_the_developers(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def first_hop(monkeypatch):
    """The host that a request would connect to. No connection is made."""

    class Connecting(Exception):
        pass

    def connect(address, *_, **__):
        raise Connecting(address[0])

    def first_hop(url, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        with pytest.raises(Connecting) as hop, http_client(url) as http:
            http.get(url)
        return str(hop.value)

    monkeypatch.setattr(socket, "create_connection", connect)
    return first_hop


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("fd00::/64", "[fd00::5]", "[fd00:0:0:1::5] a.test 10.0.0.1"),
        ("[fd00::]/64", "[fd00::5]:81", "[fd01::5]"),
        ("10.1.2.3/16", "10.1.0.1 10.1.255.9:81", "10.2.0.1 [::1]"),
        ("::1,127.0.0.1", "[0:0::1]:81 127.0.0.1", "[::2] 127.0.0.10"),
        ("[::1]", "[::1] [::1]:81", "[::2]"),
        ("[::1]:81,10.0.0.1:81", "[::1]:81 10.0.0.1:81", "[::1] 10.0.0.1:82"),
        ("a.test:80", "a.test b.a.test:80", "a.test:81"),
        ("A.Test.", "a.test b.a.test. A.TEST:81", "ba.test a.test.b"),
        (".a.test", "a.test c.b.a.test", "ba.test"),
        ("*.a.test", "b.a.test", "a.test"),
        (" a.test , b.test\tc.test,,", "a.test b.test c.test", "d.test"),
        ("bücher.test,xn--caf-dma.test", "xn--bcher-kva.test café.test", "bucher.test"),
        ("a.test,*", "b.test [::1]", ""),
        ("http://a.test/,https://b.test", "a.test:81", "x.a.test b.test"),
        ("all://*.a.test,all://*b.test,http://[::1]:81", "x.a.test b.test [::1]:81", "a.test"),
        ("http://", "a.test 10.0.0.1", ""),
        ("10.0.0.0/99,[,a:b:c,:,.,<local>,a.test", "a.test", "10.0.0.1 b.test b.test."),
    ],
)
def test_no_proxy_exempts_what_it_names_and_nothing_else(first_hop, no_proxy, direct, proxied):
    hosts = f"{direct} {proxied}".split()
    settings = {"HTTP_PROXY": "http://proxy.test:3128", "NO_PROXY": no_proxy}
    hops = {host: first_hop(f"http://{host}/", **settings) for host in hosts}
    assert [host for host in hosts if hops[host] == "proxy.test"] == proxied.split()


def test_the_schemes_own_proxy_beats_the_general_one_and_lower_case_beats_upper(first_hop):
    assert first_hop("https://a.test", HTTP_PROXY="plain.test") == "a.test"
    assert first_hop("https://a.test", ALL_PROXY="all.test:1") == "all.test"
    assert first_hop("https://a.test", HTTPS_PROXY="http://upper.test") == "upper.test"
    assert first_hop("https://a.test", https_proxy="http://lower.test") == "lower.test"


def test_a_proxy_gets_the_request_and_its_password(monkeypatch):
    with Receiver() as proxy:
        monkeypatch.setenv("HTTP_PROXY", f"me:pw@127.0.0.1:{proxy.port}")
        with http_client(url := f"http://127.0.0.1:{free_port()}/a") as http:
            http.post(url, content="b")
    [request] = proxy.requests
    assert (request.path, request.headers["Proxy-Authorization"]) == (url, "Basic bWU6cHc=")


def test_an_unusable_proxy_is_named_only_where_it_would_be_used(first_hop):
    assert first_hop("http://a.test", ALL_PROXY="ftp://me:hunter2@p", NO_PROXY="a.test") == "a.test"
    with pytest.raises(ArbiterError, match="HTTP_PROXY or ALL_PROXY is not a URL") as refusal:
        http_client("http://b.test")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.slow
def test_a_command_works_with_networks_in_no_proxy(api):
    proxies = {"HTTP_PROXY": f"127.0.0.1:{free_port()}", "NO_PROXY": "fd00::/64, 127.0.0.0/8"}
    assert cli("publish", "a", stdin=b'{"data": 1}', **reach(api), **proxies).returncode == 0
    assert api.get("/v1/streams/a").json()["last_seq"] == 1
