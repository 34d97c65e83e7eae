"""No test here can reach past loopback: names are made up, and dialling is watched."""

import socket
import time

import pytest

from arbiter.errors import Invalid
from arbiter.webhooks import sending
from arbiter.webhooks.sending import check_url, is_public, post
from tests.support.receiver import Receiver


@pytest.fixture
def resolver(monkeypatch):
    """Each lookup of hook.test takes the next of its answers."""
    answers, real = [], socket.getaddrinfo

    def lookup(host, port, *args, **kwargs):
        addresses = answers.pop(0) if host == "hook.test" else [host]
        assert all(address.startswith("127.") for address in addresses)
        return [real(address, port, type=socket.SOCK_STREAM)[0] for address in addresses]

    monkeypatch.setattr(socket, "getaddrinfo", lookup)
    return answers


def test_which_addresses_are_public():
    private = """127.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.0.1 100.64.0.1 224.0.0.1
        192.0.0.9 255.255.255.255 ::1 :: fe80::1 fc00::1 ff02::1 ::ffff:127.0.0.1 ::7f00:1
        64:ff9b::7f00:1 2002:7f00:1::"""
    assert [address for address in private.split() if is_public(address)] == []
    assert all(map(is_public, ["93.184.215.14", "2606:2800::1", "::ffff:93.184.215.14"]))


@pytest.mark.parametrize(
    "url",
    [
        *(
            f"http://{host}/"
            for host in ("127.0.0.1", "localhost", "[::1]", "2130706433", "0x7f.1")
        ),
        *(
            "ftp://hook.test",
            "http://",
            "http://a:b@hook.test",
            "http://hook.test:99999",
            "http://a\nb",
        ),
    ],
)
def test_a_url_that_cannot_be_right_is_refused_at_once(url):
    with pytest.raises(Invalid):
        check_url(url, allow_private=False)


def test_a_name_that_resolves_to_a_private_address_is_not_dialled(resolver):
    with Receiver() as receiver:
        url = f"http://hook.test:{receiver.port}/"
        resolver += [["127.0.0.1"]] * 2
        assert "not a public address" in post(url, {}, b"x", allow_private=False).error
        assert receiver.requests == []
        assert post(url, {}, b"x", allow_private=True).status == 200
        assert receiver.requests[0].headers["Host"] == f"hook.test:{receiver.port}"


def test_the_address_dialled_is_the_one_checked(resolver, monkeypatch):
    monkeypatch.setattr(sending, "is_public", lambda address: address == "127.0.0.2")
    with Receiver() as private:
        resolver += [["127.0.0.1", "127.0.0.2"], ["127.0.0.1"]]
        assert "refused" in post(f"http://hook.test:{private.port}/", {}, b"x", False).error
        assert private.requests == [] and len(resolver) == 1


def test_no_redirect_is_followed():
    with Receiver(lambda *_: (307, {"Location": "/elsewhere"})) as receiver:
        assert post(receiver.url, {}, b"x", allow_private=True).status == 307
        assert len(receiver.requests) == 1


def test_a_thread_too_gives_up_on_a_trickle(monkeypatch):
    def trickle(_request, sock):
        for byte in b"HTTP/1.1 200 OK\r\nX: " + b"x" * 200:
            sock.send(bytes([byte]))
            time.sleep(0.05)

    monkeypatch.setattr(sending, "ATTEMPT_SECONDS", 0.3)
    with Receiver(trickle) as receiver:
        assert post(receiver.url, {}, b"x", allow_private=True).error == "no answer within 0.3 s"
