"""Storing writes inside the host application's own SQLAlchemy transaction.

They are held back until the connection is about to commit. By then the session has flushed and
every hook of the host's has run, so streams are locked last, in order, and for the commit alone.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from sqlalchemy import Connection

from arbiter.concurrency.failures import call_logged
from arbiter.errors import Unavailable
from arbiter.postgres.commit_hook import hold_until_commit
from arbiter.postgres.database import Transaction, local_settings, lock_limits
from arbiter.postgres.failures import log_failed_statement, sqlstate
from arbiter.postgres.host_drivers import check_connection, cursor_on
from arbiter.store.append import Write, apply_writes, lock_streams
from arbiter.store.events import Page
from arbiter.store.fast_append import append_fast, count_events
from arbiter.store.log import Log, raise_refusal

#: How long the host's connection waits for Postgres's NOTIFY lock when it sends a hint. After that,
#: the hint is sent in the background.
HINT_WAIT_MS = 50

Work = Callable[[Transaction], object]


def append_at_commit(connection: Connection, writes: Sequence[Write], log: Log) -> None:
    """Queue writes on a host's connection, to be stored just before its transaction commits."""
    check_connection(connection)
    hold_until_commit(connection, _store, (log, writes))


def work_at_commit(connection: Connection, work: Work, log: Log, order: str = "") -> None:
    """Queue work of any kind for just before a host's commit, and before its appends.

    Work is done in `order`, and then as it came, so that transactions take their locks alike.
    """
    check_connection(connection)
    hold_until_commit(connection, _do_work, (order, log, work), early=True)


@contextmanager
def _do_work(connection: Connection, held: list[tuple[str, Log, Work]]) -> Iterator[None]:
    with transaction_on(connection) as tx:
        tx.defer(local_settings(held[0][1].lease_seconds))
        for _, _, work in sorted(held, key=lambda item: item[0]):
            work(tx)
        tx.finish()
    yield
    for callback in tx.after_commit:
        held[0][1].home.call(partial(call_logged, "The work after a commit", callback))


@contextmanager
def transaction_on(connection: Connection) -> Iterator[Transaction]:
    """Lend the host's transaction to our statements, and send them all by the block's end."""
    try:
        yield (tx := Transaction(connection, cursor_on(connection)))
        tx.send()
    except connection.dialect.loaded_dbapi.OperationalError as error:
        if sqlstate(error).startswith("40"):  # A deadlock or a serialization failure.
            raise  # The host's own retry expects it as it is.
        log_failed_statement(error)
        raise Unavailable("the event could not be stored; nothing was committed") from error


@contextmanager
def _store(connection: Connection, held: list[tuple[Log, Sequence[Write]]]) -> Iterator[None]:
    """Store the writes before the host's commit, and tell the readers after it."""
    log, writes = held[0][0], [write for _, some in held for write in some]
    with transaction_on(connection) as tx:
        tx.defer(lock_limits(log.lease_seconds))
        _append_sql_notes(tx, writes)
        if not (pages := append_fast(tx, writes, all_or_none=True)[1]):
            tx.defer(local_settings(log.lease_seconds))
            outcomes, pages = apply_writes(tx, lock_streams(tx, writes), writes)
            raise_refusal(outcomes)
    yield
    log.counts["appended_events_total"] += count_events(writes)
    # Announce only the last seqs: the commit is the host's, so the hub reads what it really stored.
    ends = [Page(page.stream, page.upto, page.upto) for page in pages]
    send_hint = partial(_run_after_commit, connection)
    call_logged("The work after a commit", log.announce, ends, send_hint)


def _append_sql_notes(tx: Transaction, writes: Sequence[Write]) -> None:
    """Append what the transaction has published from SQL, if anything, with the next round trip.

    That locks those streams and the writes' together, in key order. Locked one set after the other,
    they could deadlock with a transaction that has the two the other way round.
    """
    streams = {write.ref.key: {"key": write.ref.key} for write in writes}
    for ref in (write.ref for write in writes if write.create):
        streams[ref.key].update(tenant=ref.tenant, kind=ref.kind, name=ref.name)
    tx.defer("SELECT arbiter.before_host_append(%s)", [json.dumps(list(streams.values()))])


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
