"""The few statements that run for every event. Planning them would cost more than running them.

They are prepared only on a connection that leads straight to Postgres. Behind a pooler the next
transaction may get another server process, so there they are sent whole.
"""

import re
from typing import Any

_NAMES = "arbiter.prepared"


class Prepared:
    def __init__(self, name: str, sql: str) -> None:
        """`sql` has named parameters, whose types it must make plain."""
        self._name, self._sql = name, sql
        names = list(dict.fromkeys(re.findall(r"%\((\w+)\)s", sql)))
        numbered = sql % {each: f"${number}" for number, each in enumerate(names, 1)}
        self._prepare = f"PREPARE {name} AS {numbered}"
        self._execute = f"EXECUTE {name}({', '.join(f'%({each})s' for each in names)})"

    def sql_for(self, cursor: Any, connection_info: dict[str, Any]) -> str:
        if (known := connection_info.get(_NAMES)) is None:
            return self._sql
        if self._name not in known:
            cursor.execute(self._prepare)  # No rollback undoes this.
            known.add(self._name)
        return self._execute


def allow_if_direct(cursor: Any, connection_info: dict[str, Any]) -> bool:
    """A pooler greets its client with a made-up process id."""
    cursor.execute("SELECT pg_backend_pid()")
    if direct := bool(cursor.fetchone()[0] == cursor.connection.info.backend_pid):
        connection_info[_NAMES] = set()
    return direct
