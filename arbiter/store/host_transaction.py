"""Storing writes inside the host application's own SQLAlchemy transaction.

They are held back until the connection is about to commit. By then the session has flushed and
every hook of the host's has run, so streams are locked last, in order, and for the commit alone.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from sqlalchemy import Connection, exc

from arbiter.errors import Unavailable
from arbiter.patches.sqlalchemy_commit import after_commit
from arbiter.postgres.commit_hook import hold_until_commit
from arbiter.postgres.database import Transaction, local_settings, lock_limits
from arbiter.postgres.host_drivers import check_connection, cursor_on, sqlstate
from arbiter.store.append import Write, apply_writes, lock_streams
from arbiter.store.events import Page
from arbiter.store.fast_append import append_fast, count_events
from arbiter.store.log import Log, raise_refusal

#: How long the host's connection waits for Postgres's NOTIFY lock when it sends a hint. After that,
#: the hint is sent in the background.
HINT_WAIT_MS = 50


def append_at_commit(connection: Connection, writes: Sequence[Write], log: Log) -> None:
    """Queue writes on a host's connection, to be stored just before its transaction commits."""
    check_connection(connection)
    hold_until_commit(connection, _store, (log, writes))


def _store(connection: Connection, held: list[tuple[Log, Sequence[Write]]]) -> None:
    log, writes = held[0][0], [write for _, some in held for write in some]
    dbapi = connection.dialect.loaded_dbapi
    try:
        tx = Transaction(connection, cursor_on(connection))
        tx.defer(lock_limits(log.lease_seconds))
        if not (pages := append_fast(tx, writes, all_or_none=True)[1]):
            tx.defer(local_settings(log.lease_seconds))
            outcomes, pages = apply_writes(tx, lock_streams(tx, writes), writes)
            raise_refusal(outcomes)
            tx.send()
    except BaseException as error:
        # SQLAlchemy takes a failed commit to have ended the transaction, so it must have.
        with suppress(dbapi.Error):
            connection.connection.rollback()
        if sqlstate(error).startswith("40"):  # Deadlock or serialization: the host may retry.
            raise exc.OperationalError("COMMIT", None, error) from error
        if isinstance(error, dbapi.OperationalError):
            raise Unavailable("the event could not be stored; nothing was committed") from error
        raise
    # Announce only the last seqs: the commit is the host's, so the hub reads what it really stored.
    ends = [Page(page.stream, page.upto, page.upto) for page in pages]
    after_commit(connection, partial(log.announce, ends, partial(_run_after_commit, connection)))
    after_commit(connection, partial(log.counts.update, appended_events_total=count_events(writes)))


def _run_after_commit(connection: Connection, sql: str, params: list[str]) -> None:
    """Send a hint on the host's connection, which is idle after its commit.

    A second connection, and the thread to drive it, would cost far more.
    """
    raw: Any = connection.connection.dbapi_connection
    raw.autocommit = True
    try:
        cursor = cursor_on(connection)
        cursor.execute(cursor.mogrify(f"SET LOCAL lock_timeout = {HINT_WAIT_MS}; {sql}", params))
    finally:
        raw.autocommit = False
