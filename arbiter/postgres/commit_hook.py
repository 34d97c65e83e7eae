"""Holding work back until just before a host's connection commits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, event

T = TypeVar("T")


@dataclass
class _Held:
    #: Each item, after the function that is to be given it.
    items: list[tuple[Callable[..., object], Any]] = field(default_factory=list)
    #: How many items were held when each open savepoint began.
    marks: list[int] = field(default_factory=list)


_held: WeakKeyDictionary[Connection, _Held] = WeakKeyDictionary()


def hold_until_commit(
    connection: Connection, handler: Callable[[Connection, list[T]], object], item: T
) -> None:
    """Just before the commit, `handler` is given all of its items that no rollback has undone."""
    # On the engine, since listening is slow and each transaction has a new Connection.
    if not event.contains(engine := connection.engine, "commit", _hand_over):
        event.listen(engine, "savepoint", _enter_savepoint)
        event.listen(engine, "release_savepoint", _leave_savepoint)
        event.listen(engine, "rollback_savepoint", _undo_savepoint)
        event.listen(engine, "rollback", _forget)
        event.listen(engine, "commit", _hand_over)
    if not connection.in_transaction():
        connection.begin()  # As a statement would. Without it, `commit()` does nothing.
    _held.setdefault(connection, _Held()).items.append((handler, item))


def take_held(handler: Callable[..., object], connection: Connection | None = None) -> list[Any]:
    """Take back the items of a handler, from one connection or from all."""
    taken = []
    for each, held in list(_held.items()):
        if connection in (None, each):
            taken += [item for own, item in held.items if own == handler]
            # In place, since the marks count them.
            held.items[:] = [(_ignore if own == handler else own, item) for own, item in held.items]
    return taken


def holds_any(connection: Connection) -> bool:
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


def _hand_over(connection: Connection) -> None:
    items = _held.pop(connection, _Held()).items
    for handler in dict.fromkeys(handler for handler, _ in items):
        handler(connection, [item for own, item in items if own == handler])
