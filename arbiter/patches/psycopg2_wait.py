"""psycopg2's wait callback, which lets other greenlets run while one waits for Postgres.

The callback is process-wide, and with it libpq ignores `connect_timeout`. So the callback enforces
that timeout itself, for the host app's connections too.
"""

import math
import os
import select
import socket
import time
from contextlib import suppress

import gevent.monkey
import gevent.socket
import psycopg2
import psycopg2.extensions
from psycopg2.extensions import POLL_OK, POLL_READ, STATUS_SETUP
from psycopg2.extensions import connection as Connection

from arbiter.patches import expect

READS_PER_LAP = 64


def check() -> None:
    """Raise SetupError unless psycopg2 still takes a wait callback."""
    expect("psycopg2-binary", psycopg2.extensions, "get_wait_callback", "set_wait_callback")


def install() -> None:
    """Install psycopg2's gevent wait callback, unless the host app has set its own."""
    if psycopg2.extensions.get_wait_callback() is None:
        psycopg2.extensions.set_wait_callback(_wait)


def seconds_of(connect_timeout: str | None) -> int | None:
    """Parse libpq's `connect_timeout` into seconds, or None if it sets no limit."""
    with suppress(ValueError):
        return max(0, int(connect_timeout or 0)) or None
    return None


def _wait(connection: Connection) -> None:
    if connection.status == STATUS_SETUP:
        try:
            _set_up(connection)
        except BaseException:
            connection.close()  # Or its socket stays open for as long as the traceback is kept.
            raise
    else:
        state = connection.poll()
        while state != POLL_OK:
            _until_ready(connection, state)
            if (state := connection.poll()) == POLL_READ:
                state = _read_on(connection)


def _read_on(connection: Connection) -> int:
    """Read more of a large result while it is there, since each wait takes a lap of the loop."""
    socket_poll = gevent.monkey.get_original("select", "poll")()
    socket_poll.register(connection.fileno(), select.POLLIN)
    for _ in range(READS_PER_LAP):
        if not socket_poll.poll(0):
            break
        if (state := connection.poll()) != POLL_READ:
            return state
    return POLL_READ


def _until_ready(connection: Connection, state: int, seconds: float | None = None) -> None:
    wait = gevent.socket.wait_read if state == POLL_READ else gevent.socket.wait_write
    wait(connection.fileno(), seconds)


def _set_up(connection: Connection) -> None:
    """Drive a new connection's handshake, giving each host the whole `connect_timeout`."""
    seconds = seconds_of(connection.get_dsn_parameters().get("connect_timeout"))
    state, server, until = connection.poll(), None, math.inf
    while state != POLL_OK:
        if seconds and server != (current := (connection.info.host, connection.info.port)):
            server, until = current, time.monotonic() + seconds
        try:
            _until_ready(connection, state, max(0, until - time.monotonic()) if seconds else None)
        except TimeoutError:
            state, server = _give_up_on_host(connection), None
        else:
            state = connection.poll()


def _give_up_on_host(connection: Connection) -> int:
    """Make libpq move on to its next host, by shutting down the socket to the current one.

    libpq cannot be told to skip a host, but it moves on from a TCP connect that has failed.
    """
    where = f'"{connection.info.host}", port {connection.info.port}'
    with (
        suppress(OSError, psycopg2.OperationalError),
        socket.socket(fileno=os.dup(connection.fileno())) as link,
    ):
        link.shutdown(socket.SHUT_RDWR)
        return connection.poll()
    raise psycopg2.OperationalError(f"connection to server at {where} failed: timeout expired\n")
