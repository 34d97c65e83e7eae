"""Prepared statements, for the hot queries that would cost more to plan than to run.

They are prepared only on a connection that leads straight to Postgres. Behind a pooler the next
transaction may get another server process, so there they are sent whole.
"""

import re
from typing import Any

_NAMES = "arbiter.prepared"


class Prepared:
    """A SQL statement that is prepared on first use, on each connection that allows it."""

    def __init__(self, name: str, sql: str) -> None:
        """Define the statement. Postgres must be able to infer the types of its parameters."""
        self._name, self._sql = name, sql
        if names := list(dict.fromkeys(re.findall(r"%\((\w+)\)s", sql))):
            numbered = sql % {each: f"${number}" for number, each in enumerate(names, 1)}
            arguments = [f"%({each})s" for each in names]
        else:
            arguments = re.findall("%s", sql)
            numbered = sql % tuple(f"${number}" for number in range(1, len(arguments) + 1))
        self._prepare = f"PREPARE {name} AS {numbered}"
        self._execute = (
            f"EXECUTE {name}({', '.join(arguments)})" if arguments else f"EXECUTE {name}"
        )

    def sql_for(self, cursor: Any, connection_info: dict[str, Any]) -> str:
        """Return the SQL to send: an EXECUTE, after preparing if need be, or else the full text."""
        if (known := connection_info.get(_NAMES)) is None:
            return self._sql
        if self._name not in known:
            cursor.execute(self._prepare)  # No rollback undoes this.
            known.add(self._name)
        return self._execute


def allow_if_direct(cursor: Any, connection_info: dict[str, Any]) -> bool:
    """Enable prepared statements if the connection has no pooler in front, and say if so.

    A pooler shows itself by greeting its client with a made-up process id.
    """
    cursor.execute("SELECT pg_backend_pid()")
    if direct := bool(cursor.fetchone()[0] == cursor.connection.info.backend_pid):
        connection_info[_NAMES] = set()
    return direct
