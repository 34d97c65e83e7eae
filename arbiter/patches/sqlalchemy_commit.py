"""Intercepting the commit and the rollback of one of a host's connections.

SQLAlchemy has no event for just after a commit: a session's `after_commit` also fires for a
savepoint. Nor does it notice a host that ends a transaction on `connection.connection` itself. But
both ways go through the pool's proxy for the driver's connection. So that one object gets two
methods of ours, until its transaction ends.
"""

from collections.abc import Callable
from typing import Any

from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.pool import base

from arbiter.patches import expect


def check() -> None:
    """Raise SetupError unless transactions still end on a proxy that takes attributes."""
    expect("SQLAlchemy", DefaultDialect, "do_commit", "do_rollback")
    expect("SQLAlchemy", base, "_ConnectionFairy")
    expect("SQLAlchemy", object.__new__(base._ConnectionFairy), "__dict__")


def intercept(proxy: Any, commit: Callable[[], None], rollback: Callable[[], None]) -> None:
    """Have `proxy.commit()` and `proxy.rollback()` call these instead, until `restore`."""
    vars(proxy).update(commit=commit, rollback=rollback)


def restore(proxy: Any) -> None:
    for name in ("commit", "rollback"):
        vars(proxy).pop(name, None)
