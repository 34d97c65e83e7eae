"""Releasing the pooled connection that an agent's `db.session` holds while the agent streams.

A session keeps its connection from its first query until it commits. An answer takes many seconds,
so a few agents that have each read one row would leave the host's pages without a connection.
"""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any

from flask import Flask
from sqlalchemy import Connection, event
from sqlalchemy.orm import Session

from arbiter.concurrency.failures import call_logged
from arbiter.postgres.harmless import commit_keeping_objects, is_harmless_to_end

log = logging.getLogger("arbiter")

_watching: ContextVar["HostSession | None"] = ContextVar("host_session", default=None)
_warned: set[str] = set()
#: By loop, the session that has last taken a connection, and its check, until that is made.
_due: dict[asyncio.AbstractEventLoop, tuple[Session, Callable[[], None]]] = {}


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
        self._session = None  # A transaction that stays open is not checked again.

    def _end_if_safe(self, session: Session) -> None:
        if session.in_transaction() and not self._in_step() and is_harmless_to_end(session):
            commit_keeping_objects(session)

    def _begin(self, session: Session) -> None:
        if session is self._scoped():
            self._session = session
            if self._loop and threading.get_ident() == self._thread:
                self._release_at_await(self._loop, session)

    def _release_at_await(self, loop: asyncio.AbstractEventLoop, session: Session) -> None:
        """Have an async agent's session checked as soon as the agent has suspended.

        One that finds the pool empty blocks the loop, and then those that hold the connections
        could never release them. A callback runs only after all the agents that are ready, so the
        next of those to take a connection makes the check in its place.
        """
        if loop in _due and _due[loop][0] is not session:
            _check_due(loop)
        _due[loop] = session, partial(copy_context().run, self._end_if_safe, session)
        loop.call_soon(_check_due, loop)


def _check_due(loop: asyncio.AbstractEventLoop) -> None:
    if due := _due.pop(loop, None):
        call_logged("Releasing an agent's connection", due[1])


def _note_begin(session: Session, _transaction: Any, _connection: Connection) -> None:
    if watcher := _watching.get():
        watcher._begin(session)
