"""Releasing the pooled connection that an agent's `db.session` holds while the agent streams.

A session keeps its connection from its first query until it commits. An answer takes many seconds,
so a few agents that have each read one row would leave the host's pages without a connection.
"""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from flask import Flask
from sqlalchemy import Connection, event
from sqlalchemy.orm import Session, SessionTransactionOrigin

from arbiter.postgres.harmless import holds_nothing, only_reads

log = logging.getLogger("arbiter")

_watching: ContextVar["HostSession | None"] = ContextVar("host_session", default=None)
_warned: set[str] = set()


class HostSession:
    """Watches an agent's `db.session`, and commits its read-only transactions to free the pool.

    Create it in the agent's own greenlet or thread, inside its app context.
    """

    def __init__(
        self,
        app: Flask,
        agent: str,
        loop: asyncio.AbstractEventLoop | None,
        in_step: Callable[[], bool],
    ) -> None:
        """Start watching the app's `db.session`. Pass `loop` only for an async agent.

        While `in_step()`, the transaction is a step's, and is left alone.
        """
        self._in_step = in_step
        self._agent, self._loop, self._thread = agent, loop, threading.get_ident()
        self._session: Session | None = None
        self._connections: list[Connection] = []
        self._only_read = True
        if (db := app.extensions.get("sqlalchemy")) is not None:
            self._scoped = db.session
            if not event.contains(db.session, "after_begin", _note_begin):
                event.listen(db.session, "after_begin", _note_begin)
            _watching.set(self)

    def release_connection(self) -> None:
        """Commit the session's transaction if it has only read, or else warn that it is open.

        Call it at each `yield` of the agent's.
        """
        if (session := self._session) is None or self._in_step():
            return
        self._end_if_safe(session)
        if session.in_transaction() and self._agent not in _warned:
            _warned.add(self._agent)
            log.warning(
                "Agent %r yields while db.session has a transaction open, so each of its answers "
                "holds one of your pooled connections. Call db.session.commit() or "
                "db.session.close() before it yields.",
                self._agent,
            )
        if session.in_transaction():
            self._only_read = False  # Do not check this transaction again.
        else:
            self._session = None

    def _end_if_safe(self, session: Session) -> None:
        transaction = session.get_transaction()
        if (
            transaction is not None
            and not self._in_step()
            and self._is_safe(session, transaction.origin)
        ):
            # A rollback would expire what the agent has loaded, and each use would load it again.
            expires, session.expire_on_commit = session.expire_on_commit, False
            try:
                session.commit()
            finally:
                session.expire_on_commit = expires

    def _is_safe(self, session: Session, origin: SessionTransactionOrigin) -> bool:
        if not self._only_read or origin is not SessionTransactionOrigin.AUTOBEGIN:
            return False
        if not session.is_active or session.new or session.deleted or session.dirty:
            return False
        return not session.in_nested_transaction() and all(map(holds_nothing, self._connections))

    def _begin(self, session: Session, connection: Connection) -> None:
        if session is self._scoped():
            self._connections = [each for each in self._connections if each.in_transaction()]
            self._only_read = self._only_read or not self._connections
            self._session = session
            self._connections.append(connection)
            event.listen(connection, "before_cursor_execute", self._note_statement)
            if self._loop and threading.get_ident() == self._thread:
                # This runs at the agent's next `await`. One that finds the pool empty blocks the
                # loop, and then those that hold the connections could never reach their `yield`.
                self._loop.call_soon(self._end_if_safe, session)

    def _note_statement(
        self, _connection: Any, _cursor: Any, sql: str, _params: Any, context: Any, _many: bool
    ) -> None:
        streams = context is not None and context.execution_options.get("stream_results")
        if streams or not only_reads(sql):
            self._only_read = False


def _note_begin(session: Session, _transaction: Any, connection: Connection) -> None:
    if watcher := _watching.get():
        watcher._begin(session, connection)
