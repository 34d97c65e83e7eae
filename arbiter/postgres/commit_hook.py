"""Doing something just after a host's connection has committed.

SQLAlchemy tells of a connection's commit only beforehand, and a session's `after_commit` also fires
for a savepoint. So the step that sends COMMIT, the dialect's `do_commit`, is wrapped, once for each
engine that needs it.
"""

from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection

_CALLBACKS = "arbiter.after_commit"


def after_commit(connection: Connection, callback: Callable[[], object]) -> None:
    """Call it from the connection's `commit` event. `callback` runs if that commit succeeds."""
    dialect: Any = connection.dialect
    if not isinstance(dialect.do_commit, _Commit):
        dialect.do_commit = _Commit(dialect.do_commit)
    # Another listener may have stopped an earlier commit, whose callbacks must never run.
    transaction, callbacks = connection.info.get(_CALLBACKS, (None, []))
    if transaction is not connection.get_transaction():
        callbacks = []
    connection.info[_CALLBACKS] = connection.get_transaction(), [*callbacks, callback]


class _Commit:
    def __init__(self, commit: Callable[[Any], None]) -> None:
        self._commit = commit

    def __call__(self, pooled: Any) -> None:
        transaction, callbacks = getattr(pooled, "info", {}).pop(_CALLBACKS, (None, []))
        self._commit(pooled)
        for callback in callbacks if transaction and transaction.is_active else ():
            callback()
