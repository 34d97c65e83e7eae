"""Connections to Postgres that cooperate with gevent and never wait for ever."""

from typing import Any

import psycopg2
import psycopg2.extensions

from arbiter import concurrency
from arbiter.postgres import wait_callback
from arbiter.postgres.urls import Address, parse_url

__all__ = ["Address", "connect", "describe", "parse_url"]

# Threads cannot be interrupted, so for them the kernel has to notice a vanished server.
_DEFAULTS = {
    "application_name": "arbiter",
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 20_000,
    "target_session_attrs": "read-write",  # In a failover, the name may lead to a standby at first.
}


class NoAnswer(psycopg2.OperationalError):
    """The server kept silent past the deadline. psycopg2 has closed the connection."""


def connect(address: Address, timeout: float | None) -> psycopg2.extensions.connection:
    """An autocommit connection on which each statement is answered within `timeout` seconds."""
    wait_callback.install()

    class TimedCursor(psycopg2.extensions.cursor):
        def execute(self, query: Any, vars: Any = None) -> None:
            with concurrency.deadline(timeout or 0, NoAnswer("no answer in time")):
                super().execute(query, vars)

    cursors = TimedCursor if timeout else None
    with concurrency.deadline(min(timeout or 5, 5), NoAnswer("no answer in time")):
        connection: psycopg2.extensions.connection = psycopg2.connect(
            **{**_DEFAULTS, **address, "client_encoding": "utf8", "cursor_factory": cursors}
        )
    connection.autocommit = True
    return connection


def describe(error: BaseException) -> str:
    """The cause in one line, without the statement or its values."""
    lines = str(getattr(error, "orig", error)).strip().splitlines()
    return " ".join(lines[0].split()) if lines else type(error).__name__
