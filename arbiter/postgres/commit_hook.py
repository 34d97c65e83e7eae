"""Holding work on a host's SQLAlchemy connection, to be done if and when its transaction commits.

The work follows what the database does, not what SQLAlchemy believes. So savepoints are read from
the statements that are sent, whoever wrote them, and the driver is asked whether the transaction
has failed or ended by itself.
"""

import logging
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any, TypeVar
from weakref import WeakSet

from sqlalchemy import Connection, event

from arbiter.patches.sqlalchemy_commit import intercept, restore
from arbiter.postgres.host_drivers import State, transaction_state

log = logging.getLogger("arbiter")

T = TypeVar("T")
#: Makes a block that the driver's commit runs in. The block is left by an error if that fails.
Handler = Callable[[Connection, list[T]], AbstractContextManager[object]]

_CONTROL = re.compile(
    r"""(?:\s|/\*.*?\*/|--.*?\n)*+(SAVEPOINT|SAVE|RELEASE|ROLLBACK|ABORT|COMMIT|END)\b
        (?:\s+(?:WORK|TRANSACTION|TO|SAVEPOINT)\b)*+\s*(?!AND\b)("[^"]+"|\w*)|""",
    re.I | re.S | re.X,
)


class _Held:
    """The work that waits for one transaction."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self.proxy = connection, connection.connection
        #: Each item after its handler, in the order in which they came.
        self.items: list[tuple[Handler[Any] | None, Any]] = []
        self.early: set[Handler[Any]] = set()
        #: The savepoints that are open, each with the number of items that are older.
        self._savepoints: list[tuple[str, int]] = []
        self._driver: Any = self.proxy.dbapi_connection
        self._state = transaction_state(self._driver)
        intercept(self.proxy, self._commit, self._roll_back)
        _all.add(self)

    def notice_ending(self) -> None:
        """Drop the items if their transaction has ended unseen, as SQLite's may at an error."""
        before, self._state = self._state, transaction_state(self._driver)
        if before in (State.OPEN, State.FAILED) and self._state is State.IDLE:
            self._drop("has ended without a commit that SQLAlchemy knows of")

    def after_statement(self, sql: str) -> None:
        verb, name = _CONTROL.match(sql).groups("")  # type: ignore[union-attr]
        verb, name = verb.upper(), name.strip('"') if '"' in name else name.lower()
        if verb in ("SAVEPOINT", "SAVE"):
            self._savepoints.append((name, len(self.items)))
        elif verb in ("RELEASE", "ROLLBACK", "ABORT"):
            # One that is not listed is older than every item, and so is the whole transaction.
            found = [at for at, (own, _) in enumerate(self._savepoints) if own == name]
            if verb != "RELEASE":
                del self.items[self._savepoints[found[-1]][1] if found else 0 :]
            del self._savepoints[found[-1] + (verb != "RELEASE") if found else 0 :]
        elif verb and self._state is not State.FAILED:
            self._state = State.IDLE
            self._commit()  # The host has committed in SQL. Its events can only follow.
            return
        else:
            self.notice_ending()
        self._state = transaction_state(self._driver)

    def _commit(self) -> None:
        self.notice_ending()
        if self._state is State.FAILED:  # Postgres answers this COMMIT with a rollback.
            self._drop("has failed")
        self._end()
        interruption = None
        with ExitStack() as blocks:
            self._enter_handlers(blocks)
            try:
                self._driver.commit()
            except (KeyboardInterrupt, SystemExit) as signalled:
                if transaction_state(self._driver) is not State.IDLE:
                    raise
                interruption = signalled  # Its handler ran when the commit was over.
        if interruption:
            raise interruption

    def _enter_handlers(self, blocks: ExitStack) -> None:
        try:
            handlers = filter(None, dict.fromkeys(handler for handler, _ in self.items))
            for handler in sorted(handlers, key=lambda each: each not in self.early):
                own = [item for its, item in self.items if its == handler]
                blocks.enter_context(handler(self.connection, own))
        except BaseException:
            # SQLAlchemy takes a failed commit to have ended the transaction, so it must have.
            with suppress(Exception):
                self._driver.rollback()
            raise

    def _roll_back(self) -> None:
        self._end()
        self._driver.rollback()

    def _end(self) -> None:
        restore(self.proxy)
        _all.discard(self)

    def _drop(self, why: str) -> None:
        if self.items:
            log.warning("Events are not published, since their session's transaction %s", why)
        self.items, self._savepoints = [], []


_all: WeakSet[_Held] = WeakSet()


def hold_until_commit(
    connection: Connection, handler: Handler[T], item: T, early: bool = False
) -> None:
    """Hold an item on a connection. At the commit, `handler` gets those that still count.

    An `early` handler runs before the others, and so takes its locks before theirs.
    """
    # On the engine, since listening is slow and each transaction has a new Connection.
    if not event.contains(engine := connection.engine, "after_cursor_execute", _after_statement):
        event.listen(engine, "before_cursor_execute", _before_statement)
        event.listen(engine, "after_cursor_execute", _after_statement)
    if not connection.in_transaction():
        connection.begin()  # As a statement would. Without it, `commit()` does nothing.
    held = _held_on(connection) or _Held(connection)
    held.notice_ending()
    held.items.append((handler, item))
    held.early |= {handler} if early else set()


def take_held(handler: Handler[T], connection: Connection | None = None) -> list[T]:
    """Take back and return the items of a handler, from one connection or from all."""
    taken = []
    for held in list(_all):
        if connection in (None, held.connection):
            taken += [item for own, item in held.items if own == handler]
            # They keep their places, since the savepoints count them.
            held.items = [(None if own == handler else own, item) for own, item in held.items]
    return taken


def holds_any(connection: Connection) -> bool:
    """Return whether any work waits for the connection's commit."""
    return _held_on(connection) is not None


def _held_on(connection: Connection) -> _Held | None:
    commit = vars(connection.connection).get("commit")
    return held if isinstance(held := getattr(commit, "__self__", None), _Held) else None


def _before_statement(connection: Connection, *_: object) -> None:
    if held := _held_on(connection):
        held.notice_ending()


def _after_statement(connection: Connection, _cursor: object, sql: str, *_: object) -> None:
    if held := _held_on(connection):
        held.after_statement(sql)
