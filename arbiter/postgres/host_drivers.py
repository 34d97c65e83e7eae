"""Adapting a host application's connection, on psycopg2 or psycopg 3, for our `Transaction`."""

from enum import Enum, auto
from typing import Any

from sqlalchemy import Connection, TwoPhaseTransaction

from arbiter.errors import SetupError

DRIVERS = ("psycopg2", "psycopg")
UNFIT = "publish(session=...) needs a session on psycopg2 or psycopg 3, with plain transactions"


class State(Enum):
    """What a driver knows of its connection's transaction."""

    IDLE = auto()
    OPEN = auto()
    #: A statement has failed, and Postgres will only roll back.
    FAILED = auto()
    UNKNOWN = auto()


_LIBPQ_STATES = {0: State.IDLE, 2: State.OPEN, 3: State.FAILED}


def transaction_state(driver_connection: Any) -> State:
    """Ask psycopg2, psycopg 3 or sqlite3 about its transaction. It costs no round trip."""
    if isinstance(is_open := getattr(driver_connection, "in_transaction", None), bool):
        return State.OPEN if is_open else State.IDLE
    status = getattr(getattr(driver_connection, "info", None), "transaction_status", -1)
    return _LIBPQ_STATES.get(status, State.UNKNOWN)


def check_connection(connection: Connection) -> None:
    """Raise SetupError if a host connection is async, autocommit, two-phase or not psycopg's."""
    two_phase = isinstance(connection.get_transaction(), TwoPhaseTransaction)
    driver = None if connection.dialect.is_async else connection.dialect.driver
    if driver not in DRIVERS or connection.connection.autocommit or two_phase:
        raise SetupError(UNFIT)


def cursor_on(connection: Connection) -> Any:
    """Open a psycopg2-style cursor on a host's connection. It always returns plain tuples."""
    raw: Any = connection.connection.dbapi_connection
    if connection.dialect.driver == "psycopg":
        return _AsPsycopg2(raw)
    dbapi: Any = connection.dialect.loaded_dbapi
    return raw.cursor(cursor_factory=dbapi.extensions.cursor)


class _AsPsycopg2:
    """A psycopg 3 cursor that acts like psycopg2's, binding values on the client side.

    Client-side binding is what lets several statements be sent at once.
    """

    def __init__(self, connection: Any) -> None:
        from psycopg import ClientCursor, rows  # It is the host's dependency, not ours.

        self.connection = connection
        self._cursor = ClientCursor(connection, row_factory=rows.tuple_row)

    def mogrify(self, sql: str, params: Any) -> bytes:
        return self._cursor.mogrify(sql, params).encode(self.connection.info.encoding)

    def execute(self, sql: bytes | str) -> None:
        self._cursor.execute(sql)
        while self._cursor.nextset():  # psycopg2 keeps the last statement's rows.
            pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cursor, name)
