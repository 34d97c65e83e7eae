"""Adapting a host application's connection, on psycopg2 or psycopg 3, for our `Transaction`."""

from typing import Any

from sqlalchemy import Connection, TwoPhaseTransaction

from arbiter.errors import SetupError

DRIVERS = ("psycopg2", "psycopg")
UNFIT = "publish(session=...) needs a session on psycopg2 or psycopg 3, with plain transactions"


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


def sqlstate(error: BaseException) -> str:
    return getattr(error, "pgcode", None) or getattr(error, "sqlstate", None) or ""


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
