"""Sending one webhook POST: to a public address only, with no redirect, under a deadline."""

import ipaddress
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import httpcore
import httpx

from arbiter.concurrency.primitives import cooperative
from arbiter.concurrency.tasks import deadline
from arbiter.errors import Invalid
from arbiter.net.retry_after import seconds_to_wait
from arbiter.net.tls import tls_context

ATTEMPT_SECONDS = 10.0
NOT_PUBLIC = "is not a public address; ARBITER_WEBHOOK_ALLOW_PRIVATE allows it"

_GLOBAL_V6 = ipaddress.ip_network("2000::/3")
_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_PROTOCOL_V4 = ipaddress.ip_network("192.0.0.0/24")


@dataclass(frozen=True)
class Reply:
    """The outcome of a webhook POST: the receiver's status, or the error if none came."""

    status: int | None = None
    error: str | None = None
    retry_after: float = 0


def is_public(text: str) -> bool:
    """Whether an IP address is on the public internet. An IPv4 address inside IPv6 is unwrapped."""
    address = ipaddress.ip_address(text)
    if isinstance(address, ipaddress.IPv6Address):
        translated = ipaddress.IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        if inner := address.ipv4_mapped or address.sixtofour or translated:
            return is_public(str(inner))
        return address in _GLOBAL_V6 and address.is_global
    return address.is_global and not address.is_multicast and address not in _PROTOCOL_V4


def check_url(text: str, allow_private: bool) -> None:
    """Raise Invalid for a webhook URL that is malformed, or private without a DNS lookup.

    This only refuses early. `_Dialer` enforces the rule at each connection.
    """
    try:
        url = httpx.URL(text)
        valid = url.scheme in ("http", "https") and url.host and 0 < (url.port or 80) < 65_536
    except (httpx.InvalidURL, ValueError):
        valid = False
    if not valid or url.userinfo:
        raise Invalid("url", "must be a valid http or https URL that holds no password")
    host = url.host.rstrip(".")
    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # Such as 2130706433 and 0x7f.1.
    with suppress(ValueError):
        if not allow_private and (host.rpartition(".")[2] == "localhost" or not is_public(host)):
            raise Invalid("url", f"{url.host} {NOT_PUBLIC}")


def post(url: str, headers: Mapping[str, str], body: bytes, allow_private: bool) -> Reply:
    """POST `body` to a webhook's URL. A network failure is returned in the Reply, not raised."""
    target, until = httpx.URL(url), time.monotonic() + ATTEMPT_SECONDS
    address = httpcore.URL(
        scheme=target.raw_scheme, host=target.raw_host, port=target.port, target=target.raw_path
    )
    sent = [("Host", target.netloc.decode()), *headers.items()]
    try:
        with ExitStack() as stack:
            stack.enter_context(deadline(ATTEMPT_SECONDS, TimeoutError()))
            dialer = _Dialer(allow_private, until, stack)
            context = tls_context() if target.scheme == "https" else None
            pool = stack.enter_context(httpcore.ConnectionPool(context, network_backend=dialer))
            with pool.stream("POST", address, headers=sent, content=body) as response:
                wait = seconds_to_wait(httpx.Headers(response.headers))
                return Reply(response.status, retry_after=wait)
    except (
        OSError,
        UnicodeError,
        httpcore.NetworkError,
        httpcore.ProtocolError,
        httpcore.TimeoutException,
    ) as error:
        if isinstance(error, TimeoutError) or time.monotonic() >= until:
            return Reply(error=f"no answer within {ATTEMPT_SECONDS:g} s")
        return Reply(error=str(error)[:300] or type(error).__name__)


class _Dialer(httpcore.SyncBackend):
    """An httpcore backend that connects only to public addresses, unless private ones are allowed.

    It resolves the name once and dials the very address that it checked, so DNS cannot switch.
    """

    def __init__(self, allow_private: bool, until: float, cleanup: ExitStack) -> None:
        self._allow_private, self._until, self._cleanup = allow_private, until, cleanup

    def connect_tcp(self, host: str, port: int, *_: Any, **__: Any) -> httpcore.NetworkStream:
        found = [
            str(entry[4][0]) for entry in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        ]
        allowed = [address for address in found if self._allow_private or is_public(address)]
        failure: Exception = httpcore.ConnectError(f"{host} {NOT_PUBLIC}")
        for index, address in enumerate(allowed):
            share = max(0.01, self._until - time.monotonic()) / (len(allowed) - index)
            try:
                stream = super().connect_tcp(address, port, share)
            except (httpcore.ConnectError, httpcore.ConnectTimeout) as error:
                failure = error
                continue
            if not cooperative():
                self._cut_at_deadline(stream.get_extra_info("socket"))
            return stream
        raise failure

    def _cut_at_deadline(self, sock: socket.socket) -> None:
        """Start a timer that shuts the socket down at the attempt's deadline.

        A thread cannot be interrupted, and a read timeout would let a receiver trickle.
        """
        twin = self._cleanup.enter_context(sock.dup())  # TLS takes the original over.

        def cut() -> None:
            with suppress(OSError):
                twin.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(self._until - time.monotonic(), cut)
        timer.start()
        self._cleanup.callback(timer.cancel)
