"""Deferring work until just before a host application's SQLAlchemy connection commits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, event

T = TypeVar("T")


@dataclass
class _Held:
    """The work that is deferred until one connection's transaction commits."""

    #: The deferred work, as (handler, item) pairs in the order they were added.
    items: list[tuple[Callable[..., object], Any]] = field(default_factory=list)
    #: For each open savepoint, the length of `items` when it began, to truncate to on rollback.
    marks: list[int] = field(default_factory=list)


_held: WeakKeyDictionary[Connection, _Held] = WeakKeyDictionary()


def hold_until_commit(
    connection: Connection, handler: Callable[[Connection, list[T]], object], item: T
) -> None:
    """Queue `item` on a connection, to be passed to `handler` just before the commit.

    The handler is called once, with all of its items that no rollback has undone.
    """
    # On the engine, since listening is slow and each transaction has a new Connection.
    if not event.contains(engine := connection.engine, "commit", _run_handlers):
        event.listen(engine, "savepoint", _enter_savepoint)
        event.listen(engine, "release_savepoint", _leave_savepoint)
        event.listen(engine, "rollback_savepoint", _undo_savepoint)
        event.listen(engine, "rollback", _forget)
        event.listen(engine, "commit", _run_handlers)
    if not connection.in_transaction():
        connection.begin()  # As a statement would. Without it, `commit()` does nothing.
    _held.setdefault(connection, _Held()).items.append((handler, item))


def take_held(handler: Callable[..., object], connection: Connection | None = None) -> list[Any]:
    """Cancel and return the items queued for a commit handler, on one connection or on all."""
    taken = []
    for each, held in list(_held.items()):
        if connection in (None, each):
            taken += [item for own, item in held.items if own == handler]
            # Neutralise the items instead of removing them: `marks` holds indexes into the list.
            held.items[:] = [(_ignore if own == handler else own, item) for own, item in held.items]
    return taken


def holds_any(connection: Connection) -> bool:
    """Return whether the connection's transaction has deferred any work until its commit."""
    return connection in _held


def _ignore(*_: object) -> None:
    pass


def _enter_savepoint(connection: Connection, *_: object) -> None:
    if held := _held.get(connection):
        held.marks.append(len(held.items))


def _leave_savepoint(connection: Connection, *_: object) -> int:
    held = _held.get(connection)
    return held.marks.pop() if held and held.marks else 0  # With no mark, it predates every item.


def _undo_savepoint(connection: Connection, *_: object) -> None:
    if held := _held.get(connection):
        del held.items[_leave_savepoint(connection) :]


def _forget(connection: Connection) -> None:
    _held.pop(connection, None)


def _run_handlers(connection: Connection) -> None:
    items = _held.pop(connection, _Held()).items
    for handler in dict.fromkeys(handler for handler, _ in items):
        handler(connection, [item for own, item in items if own == handler])
