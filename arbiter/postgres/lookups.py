"""DNS lookups of the database's host, so that a slow name server stalls no worker or lease.

Each new connection asks again, since the name may follow a failover. If the answer is late or an
error, the last good one is used.
"""

import ipaddress
import os
import socket
import time

import psycopg2

from arbiter.concurrency.primitives import new_event
from arbiter.concurrency.tasks import spawn
from arbiter.postgres.hosts import Host

#: How long to wait for a DNS lookup before falling back on the name's last known addresses.
FALLBACK_AFTER_SECONDS = 0.5

_known: dict[str, list[str]] = {}
_in_flight: dict[str, "_Lookup"] = {}
os.register_at_fork(after_in_child=_in_flight.clear)  # Their threads stay with the parent.


class _Lookup:
    """One DNS lookup in progress, shared by all the connections that wait for that name."""

    def __init__(self, name: str) -> None:
        self._name, self._began = name, time.monotonic()
        self._done = new_event()
        self._problem = "no address"

    def run(self) -> None:
        try:
            # In a patched process this is gevent's, which waits in its pool of threads.
            found = socket.getaddrinfo(self._name, None, type=socket.SOCK_STREAM)
            _known[self._name] = list(dict.fromkeys(_as_text(*each[4]) for each in found))
        except (OSError, UnicodeError) as error:
            self._problem = getattr(error, "strerror", None) or str(error)
        finally:
            _in_flight.pop(self._name, None)
            self._done.set()

    def addresses(self) -> list[str]:
        if self._name in _known:
            self._done.wait(max(0, self._began + FALLBACK_AFTER_SECONDS - time.monotonic()))
        else:
            self._done.wait()  # As in libpq, only the resolver's own time limits apply.
        if not _known.get(self._name):
            raise psycopg2.OperationalError(f'cannot look up "{self._name}": {self._problem}')
        return _known[self._name]


def resolve(host: Host) -> list[Host]:
    """Resolve a host into one `Host` for each IP. Each keeps the name, for TLS and `.pgpass`."""
    if host.hostaddr or not host.host or not _is_name(host.host):
        return [host]
    lookup = _in_flight.setdefault(host.host, new := _Lookup(host.host))
    if lookup is new:
        try:
            spawn(lookup.run)
        except RuntimeError:  # No thread can be started, as in an `atexit` function.
            lookup.run()
    return [host._replace(hostaddr=address) for address in lookup.addresses()]


def _is_name(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return not host.startswith(("/", "@"))  # Those are Unix sockets.
    return False


def _as_text(address: object, _port: object, _flow: object = 0, interface: object = 0) -> str:
    return f"{address}%{interface}" if interface else str(address)
