"""Opening Postgres connections that cooperate with gevent and have timeouts."""

import time
from collections.abc import Iterator
from typing import Any

import psycopg2
import psycopg2.extensions
from psycopg2.extensions import connection as Connection

from arbiter.concurrency.primitives import cooperative
from arbiter.concurrency.tasks import deadline
from arbiter.patches import macos_fork, psycopg2_wait
from arbiter.postgres.credentials import current
from arbiter.postgres.failures import describe, log_failure_to_connect
from arbiter.postgres.hosts import Host, hosts_of, parameter
from arbiter.postgres.lookups import resolve
from arbiter.postgres.urls import Address, parse_url

__all__ = ["Address", "connect", "describe", "parse_url"]

#: The timeout for connecting to each IP address of each host, unless `connect_timeout` is set.
CONNECT_SECONDS = 5

# Threads cannot be interrupted, so for them the kernel has to notice a vanished server.
_DEFAULTS = {
    "application_name": "arbiter",
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 20_000,
}
# libpq would judge a server by its greeting, which PgBouncer repeats from before a promotion.
_FIXED = {"client_encoding": "utf8", "target_session_attrs": "any", "cursor_factory": None}
_WRITABLE = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only')::boolean"

#: When each host last accepted a connection, so that the latest is tried first. The key also says
#: whether a standby was acceptable, so the two cases are tracked apart.
_worked_at: dict[tuple[Host, bool], float] = {}


class NoAnswer(psycopg2.OperationalError):
    """Postgres did not answer before the deadline. psycopg2 has closed the connection."""


def connect(address: Address, timeout: float | None, *, quiet: bool = False) -> Connection:
    """Open an autocommit connection whose statements time out after `timeout` seconds.

    The timeout needs gevent. The server must take writes, unless the address has
    `target_session_attrs="any"`, which `parse_url` never sets. `quiet` turns off the logging of a
    failure, for a caller that reports it itself.
    """
    if cooperative():
        psycopg2_wait.install()
    try:
        connection = _first_that_works(current(address))
    except psycopg2.Error as error:
        if not quiet:
            log_failure_to_connect(error)
        raise

    class TimedCursor(psycopg2.extensions.cursor):
        """A cursor whose `execute` raises NoAnswer if Postgres does not answer in time."""

        def execute(self, query: Any, vars: Any = None) -> None:
            with deadline(timeout or 0, NoAnswer("no answer in time")):
                super().execute(query, vars)

    if timeout:
        connection.cursor_factory = TimedCursor
    return connection


def connect_seconds(address: Address) -> int:
    """Return how long a connect waits for each server of an address."""
    return psycopg2_wait.seconds_of(parameter(address, "connect_timeout")) or CONNECT_SECONDS


def _first_that_works(address: Address) -> Connection:
    standby_will_do = address.get("target_session_attrs") == "any"
    problems: list[str] = []

    def last_working_first(hosts: list[Host]) -> list[Host]:
        """Sort hosts by latest success, so a dead one does not delay every new connection."""
        return sorted(hosts, key=lambda host: -_worked_at.get((host, standby_will_do), 0))

    def servers() -> Iterator[tuple[Host, Host]]:
        for host in last_working_first(hosts_of(address)):
            try:
                yield from ((host, server) for server in last_working_first(resolve(host)))
            except psycopg2.Error as error:
                problems.append(describe(error))

    for host, server in servers():
        try:
            connection = _open(address, server, standby_will_do)
        except psycopg2.Error as error:
            problems.append(describe(error))
        else:
            now = time.monotonic()
            _worked_at[host, standby_will_do] = _worked_at[server, standby_will_do] = now
            return connection
    raise psycopg2.OperationalError("; ".join(dict.fromkeys(problems)))


def _open(address: Address, server: Host, standby_will_do: bool) -> Connection:
    seconds = connect_seconds(address)
    defaults = _DEFAULTS | macos_fork.libpq_defaults()
    arguments = {**defaults, **address, **server.given(), **_FIXED, "connect_timeout": seconds}
    # The wait callback may be the host app's own, which enforces no timeout.
    with deadline(seconds, NoAnswer(f"no answer in {seconds} s from {server}")):
        connection: Connection = psycopg2.connect(**arguments)
        try:
            connection.autocommit = True
            # Instrumentation sets a cursor that records each statement, and ours hold payloads.
            connection.cursor_factory = psycopg2.extensions.cursor
            if not standby_will_do:
                _refuse_if_read_only(connection)
        except BaseException:
            connection.close()
            raise
    return connection


def _refuse_if_read_only(connection: Connection) -> None:
    """Raise if the server takes no writes: in a failover, the name may still lead to a standby."""
    with connection.cursor() as cursor:
        cursor.execute(_WRITABLE)
        [(standby, read_only)] = cursor.fetchall()
    if standby or read_only:
        server = Host(connection.info.host, port=str(connection.info.port))
        raise psycopg2.OperationalError(f"{server} is {'a standby' if standby else 'read-only'}")
