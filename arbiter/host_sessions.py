"""Writes with `session=`: stored in the host's transaction if possible, or else after it."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, Engine, TwoPhaseTransaction
from sqlalchemy.orm import Session, scoped_session

from arbiter.concurrency.failures import report
from arbiter.errors import ArbiterError, Invalid, SetupError
from arbiter.postgres.commit_hook import hold_until_commit
from arbiter.postgres.host_drivers import UNFIT, State, transaction_state
from arbiter.runtime import PATIENCE_SECONDS, Runtime, Service
from arbiter.store.append import Write
from arbiter.store.host_transaction import Work, append_at_commit, work_at_commit
from arbiter.store.retrying import retried

AnySession = Session | scoped_session[Any] | Connection

#: How long an engine is taken to be on another database before it is asked again.
ASK_AGAIN_SECONDS = 60

# No two running servers have started in the same microsecond, not even copies of one another.
_WHICH_DATABASE = """
SELECT extract(epoch FROM pg_postmaster_start_time())::text, current_database()::text, EXISTS (
    SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE nspname = 'arbiter' AND relname = 'events'
      AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'INSERT'))
"""


def check_session(session: object) -> None:
    if not isinstance(session, Session | scoped_session | Connection):
        raise Invalid("session", "must be a SQLAlchemy Session or Connection, such as db.session")


def connection_of(session: AnySession) -> Connection:
    check_session(session)
    return session if isinstance(session, Connection) else session.connection()


def write_with(session: AnySession, runtime: Runtime, writes: Sequence[Write]) -> None:
    """Store `writes` when `session` commits: atomically if it is on Arbiter's database."""
    connection, sessions = connection_of(session), runtime.service(HostSessions)
    if sessions.is_on_our_database(connection):
        append_at_commit(connection, writes, runtime.log)
    elif isinstance(connection.get_transaction(), TwoPhaseTransaction):
        raise SetupError(UNFIT)
    else:
        hold_until_commit(connection, sessions.write_afterwards, writes)


def work_with(session: AnySession, runtime: Runtime, work: Work, order: str = "") -> None:
    """Do some work inside `session`'s transaction, just before it commits. It must be atomic."""
    work_at_commit(connection_to_ours(session, runtime), work, runtime.log, order)


def connection_to_ours(session: AnySession, runtime: Runtime) -> Connection:
    """Return a session's connection, or raise SetupError unless that is to Arbiter's database."""
    connection = connection_of(session)
    if not runtime.service(HostSessions).is_on_our_database(connection):
        raise SetupError(
            "this session must be on Arbiter's own database. To put yours there, set "
            "SQLALCHEMY_DATABASE_URI to your Postgres, or to embedded_database(app)."
        )
    return connection


class HostSessions(Service):
    """Knows which of a host's engines lead to our database, and publishes for the others."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        #: For each engine, whether it leads to our database, and until when that is believed.
        self._known: WeakKeyDictionary[Engine, tuple[bool, float]] = WeakKeyDictionary()
        if engine := runtime.installation.engine:
            self._known[engine] = True, math.inf

    def is_on_our_database(self, connection: Connection) -> bool:
        """Whether a connection can write our tables. URLs cannot tell, so the servers are asked."""
        engine, runtime = connection.engine, self.runtime
        is_ours, until = self._known.get(engine, (False, 0.0))
        if engine.name != "postgresql" or time.monotonic() < until:
            return is_ours
        if transaction_state(connection.connection.dbapi_connection) is State.FAILED:
            return False  # It cannot be asked, and it will not commit.
        [ours] = runtime.home.call(lambda: runtime.db.query(_WHICH_DATABASE))
        is_ours = bool(tuple(connection.exec_driver_sql(_WHICH_DATABASE).one()) == ours)
        self._known[engine] = is_ours, math.inf if is_ours else time.monotonic() + ASK_AGAIN_SECONDS
        return is_ours

    @contextmanager
    def write_afterwards(
        self, _connection: Connection, held: list[Sequence[Write]]
    ) -> Iterator[None]:
        """Store writes just after a commit on another database. A stop waits for that."""
        runtime, writes = self.runtime, [write for some in held for write in some]
        with runtime.publishing.passing():
            yield
            store = partial(runtime.log.append_all, writes)
            try:
                runtime.home.call(partial(retried, store, PATIENCE_SECONDS, finish_first=True))
            except ArbiterError as error:  # Raising would tell the host that its commit had failed.
                lost = f"A session has committed, but its events were not published: {error}"
                report("other", type(error).__name__, lost, logging.ERROR)
