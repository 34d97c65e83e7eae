"""Listing the servers that a database address names, by the same rules as libpq.

libpq can go through a list by itself, but under gevent it gives no host a deadline and looks up
names with the whole worker stopped. So it is handed one server at a time.
"""

import os
import random
from pathlib import Path
from typing import NamedTuple

from arbiter.postgres.urls import Address

_VARIABLES = {
    "host": "PGHOST",
    "hostaddr": "PGHOSTADDR",
    "port": "PGPORT",
    "connect_timeout": "PGCONNECT_TIMEOUT",
    "load_balance_hosts": "PGLOADBALANCEHOSTS",
}


class Host(NamedTuple):
    """One Postgres server, as libpq's `host`, `hostaddr` and `port` parameters.

    None leaves a parameter for libpq to work out, and "" asks for libpq's default.
    """

    host: str | None = None
    hostaddr: str | None = None
    port: str | None = None

    def given(self) -> dict[str, str]:
        """Return the parameters that are not None, as keyword arguments for `connect`."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def __str__(self) -> str:
        name = self.host or self.hostaddr or "the default host"
        return f"{name}, port {self.port}" if self.port else name


def parameter(address: Address, name: str) -> str | None:
    """Look up a libpq parameter in the address, then in its service file, then the environment."""
    if address.get(name) is not None:
        return str(address[name])
    return (_service(address) or {}).get(name, os.environ.get(_VARIABLES[name]))


def hosts_of(address: Address) -> list[Host]:
    """List an address's hosts in the order to try. A lone `Host()` leaves the choice to libpq."""
    if _service(address) is None:
        return [Host()]
    names, numbers, ports = (
        value.split(",") if (value := parameter(address, name)) else [] for name in Host._fields
    )
    count = len(numbers or names) or 1
    columns = (names, numbers, ports * count if len(ports) == 1 else ports)
    if any(len(column) not in (0, count) for column in columns):
        return [Host()]  # The lists differ in length: let libpq report that.
    hosts = [Host(*(column[n] if column else None for column in columns)) for n in range(count)]
    if parameter(address, "load_balance_hosts") == "random":
        random.shuffle(hosts)
    return hosts


def _service(address: Address) -> dict[str, str] | None:
    """Read the `pg_service.conf` parameters of the service that the address names.

    Returns {} if no service is named, and None if only libpq can find its parameters.
    """
    if not (name := address.get("service") or os.environ.get("PGSERVICE")):
        return {}
    files = [Path(os.environ.get("PGSERVICEFILE") or os.path.expanduser("~/.pg_service.conf"))]
    if folder := os.environ.get("PGSYSCONFDIR"):  # Its default is compiled into libpq.
        files.append(Path(folder, "pg_service.conf"))
    for file in files:
        if (lines := _section(file, name)) is not None:
            if any(line.startswith("ldap") for line in lines):
                return None
            # Of two lines for one parameter, the first counts.
            return dict(line.partition("=")[::2] for line in reversed(lines))
    return None


def _section(file: Path, name: str) -> list[str] | None:
    try:
        lines = [line.strip() for line in file.read_text(errors="replace").splitlines()]
    except OSError:
        return None
    found: list[str] | None = None
    for line in lines:
        if found is None:
            found = [] if line.startswith(f"[{name}]") else None
        elif line.startswith("["):
            break
        else:
            found.append(line)
    return found
