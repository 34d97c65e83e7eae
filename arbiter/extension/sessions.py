"""Writes with `session=`: stored in the host's transaction if possible, or else after it."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session, scoped_session

from arbiter.errors import ArbiterError, Invalid
from arbiter.extension.installing import address_of
from arbiter.extension.retrying import retried
from arbiter.patches.sqlalchemy_commit import after_commit
from arbiter.postgres.commit_hook import hold_until_commit
from arbiter.postgres.connections import Address
from arbiter.runtime import Runtime
from arbiter.store.append import Write
from arbiter.store.host_transaction import append_at_commit

log = logging.getLogger("arbiter")

AnySession = Session | scoped_session[Any] | Connection

#: How long a host's `commit()` waits for Arbiter's separate database while that is unavailable.
PATIENCE_SECONDS = 5

_addresses: WeakKeyDictionary[Engine, Address] = WeakKeyDictionary()


def connection_of(session: AnySession) -> Connection:
    if isinstance(session, Connection):
        return session
    if not isinstance(session, Session | scoped_session):
        raise Invalid("session", "must be a SQLAlchemy Session or Connection, such as db.session")
    return session.connection()


def write_with(session: AnySession, runtime: Runtime, writes: Sequence[Write]) -> None:
    """Store `writes` when `session` commits: atomically if it is on Arbiter's database."""
    connection = connection_of(session)
    if _is_arbiters_database(connection.engine, runtime):
        append_at_commit(connection, writes, runtime.log)
    else:
        hold_until_commit(connection, _write_afterwards, (runtime, writes))


def _is_arbiters_database(engine: Engine, runtime: Runtime) -> bool:
    if engine.name != "postgresql" or not runtime.installation.has_separate_database:
        return engine.name == "postgresql"
    if engine not in _addresses:
        _addresses[engine] = address_of(engine)
    return _database_identity(_addresses[engine]) == _database_identity(runtime.address)


def _database_identity(address: Address) -> tuple[object, ...]:
    database = address.get("dbname") or address.get("user")
    return address.get("host"), str(address.get("port") or 5432), database, address.get("user")


def _write_afterwards(connection: Connection, held: list[tuple[Runtime, Sequence[Write]]]) -> None:
    def write() -> None:
        runtime, writes = held[0][0], [write for _, some in held for write in some]
        try:
            runtime.home.call(
                partial(retried, partial(runtime.log.append_all, writes), PATIENCE_SECONDS)
            )
        except ArbiterError as error:  # Raising would tell the host that its commit had failed.
            log.error("A session has committed, but its events were not published: %s", error)

    after_commit(connection, write)
