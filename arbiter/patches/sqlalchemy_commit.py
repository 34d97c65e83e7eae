"""Calling a function just after a host's connection has committed.

SQLAlchemy has no event for this: a session's `after_commit` also fires for a savepoint. So the step
that sends COMMIT, the dialect's `do_commit`, is wrapped, once for each engine.
"""

from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.engine.default import DefaultDialect

from arbiter.patches import expect

_CALLBACKS = "arbiter.after_commit"


def check() -> None:
    """Raise SetupError unless SQLAlchemy's dialects still commit through `do_commit`."""
    expect("SQLAlchemy", DefaultDialect, "do_commit")


def after_commit(connection: Connection, callback: Callable[[], object]) -> None:
    """Run `callback` if the commit in progress succeeds. Call this from a `commit` listener."""
    dialect: Any = connection.dialect
    if not isinstance(dialect.do_commit, _Commit):
        dialect.do_commit = _Commit(dialect.do_commit)
    # Another listener may have stopped an earlier commit, whose callbacks must never run.
    transaction, callbacks = connection.info.get(_CALLBACKS, (None, []))
    if transaction is not connection.get_transaction():
        callbacks = []
    connection.info[_CALLBACKS] = connection.get_transaction(), [*callbacks, callback]


class _Commit:
    """Wraps a SQLAlchemy dialect's `do_commit`, to run the `after_commit` callbacks after it."""

    def __init__(self, commit: Callable[[Any], None]) -> None:
        self._commit = commit

    def __call__(self, pooled: Any) -> None:
        transaction, callbacks = getattr(pooled, "info", {}).pop(_CALLBACKS, (None, []))
        self._commit(pooled)
        for callback in callbacks if transaction and transaction.is_active else ():
            callback()
