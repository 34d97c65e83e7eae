"""`Database`: a bounded pool of Postgres connections, with Arbiter's timeouts and settings."""

import select
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import psycopg2
import psycopg2.errors
import sqlalchemy
from psycopg2.errors import ReadOnlySqlTransaction

from arbiter.concurrency.failures import call_logged
from arbiter.concurrency.primitives import new_poll
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.errors import Unavailable
from arbiter.postgres.connections import Address, connect
from arbiter.postgres.failures import log_failed_statement
from arbiter.postgres.prepared import Prepared, allow_if_direct
from arbiter.postgres.transaction import Queryable as Queryable
from arbiter.postgres.transaction import Transaction as Transaction

STATEMENT_SECONDS = 5.0
LOCK_SECONDS = 4.0
POOL_WAIT_SECONDS = 5.0
BUSY = "the database is too busy; try again shortly"
AWAY = "the database is unavailable; try again shortly"

# Every statement of ours has an index made for it. Statistics cannot tell a stream of a million
# events from its thousand small neighbours, so the planner is given no other way.
_PLANNER = (
    "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; "
    "SET LOCAL enable_sort = off; SET LOCAL jit = off; "
    f"SET LOCAL statement_timeout = {STATEMENT_SECONDS * 1000:.0f}; "
)
_READ_COMMITTED = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; "  # Whatever the default is.
_SESSION = _PLANNER.replace("SET LOCAL", "SET") + (
    "SET default_transaction_isolation = 'read committed'; SET plan_cache_mode = force_generic_plan"
)
_TRANSIENT_ERRORS = (
    psycopg2.OperationalError,
    psycopg2.InterfaceError,
    ReadOnlySqlTransaction,
    psycopg2.errors.IdleInTransactionSessionTimeout,
)


def lock_limits(lease_seconds: float, lock_seconds: float = LOCK_SECONDS) -> str:
    """Build the SQL that sets a transaction's lock timeout and its idle timeout.

    The idle timeout is half a lease, so a frozen worker loses its locks before its lease.
    """
    return (
        f"SET LOCAL lock_timeout = {lock_seconds * 1000:.0f}; "
        f"SET LOCAL idle_in_transaction_session_timeout = {lease_seconds * 500:.0f}"
    )


def local_settings(lease_seconds: float, lock_seconds: float = LOCK_SECONDS) -> str:
    """Build the SQL that sets Arbiter's planner options and timeouts for one transaction."""
    return _PLANNER + lock_limits(lease_seconds, lock_seconds)


class LockBusy(Unavailable):
    """A lock wait timed out, because another transaction held the lock for too long."""


class _PooledConnection:
    """One connection of the pool, with its cursor and a poll object that detects a disconnect."""

    def __init__(self, connection: sqlalchemy.Connection) -> None:
        self.connection = connection
        self.raw = cast(Any, connection.connection.dbapi_connection)
        try:
            self.raw.notifies = deque(maxlen=0)  # Drop NOTIFYs that a pooler lets through.
            self.cursor = self.raw.cursor()
            #: Whether the connection has no pooler in front, so that session settings persist.
            self.direct = allow_if_direct(self.cursor, connection.info)
            if self.direct:
                self.cursor.execute(_SESSION)
            self._poll = new_poll()
            self._poll.register(self.raw.fileno(), select.POLLIN)
        except BaseException:
            self.close()
            raise

    def is_dropped(self) -> bool:
        """Return whether this idle connection is closed. If it is readable, the server left."""
        return bool(self.raw.closed or self._poll.poll(0))

    def close(self) -> None:
        self.connection.invalidate()
        self.connection.close()


class Database:
    """A bounded pool of Postgres connections, which raises transient errors as Unavailable.

    It works behind a transaction pooler too: each transaction then sets its own settings.
    """

    def __init__(
        self, address: Address, size: int, lease_seconds: float, timeout: float | None = None
    ) -> None:
        self.size, self._closed = size, False
        self._slots = FairSemaphore(size)
        self._lease_seconds = lease_seconds
        # A checkout from SQLAlchemy's pool costs more than an append's own statement does.
        self._idle: list[_PooledConnection] = []
        self._engine = sqlalchemy.create_engine(
            "postgresql+psycopg2://",
            creator=lambda: connect(address, timeout or STATEMENT_SECONDS + 1),
            poolclass=sqlalchemy.NullPool,
            pool_reset_on_return=None,
            isolation_level="AUTOCOMMIT",  # BEGIN is ours to send, with the first statement.
            use_native_hstore=False,
            hide_parameters=True,
        )

    @property
    def wait_seconds(self) -> float:
        """How long the first in line for a connection has waited so far."""
        return self._slots.wait_seconds

    def query(self, sql: str | Prepared, params: Any = None) -> list[Any]:
        """Run SQL in one round trip and return its rows. Several statements commit together."""
        with self._borrow() as pooled:
            tx = Transaction(pooled.connection, pooled.cursor)
            if not pooled.direct:
                tx.defer(_READ_COMMITTED + _PLANNER)
            return tx.query(sql, params)

    def command(self, sql: str, params: Any = None) -> None:
        """Run a statement that reads no table, such as NOTIFY, without the planner settings."""
        with self._borrow() as pooled:
            pooled.cursor.execute(sql, params)

    @contextmanager
    def transaction(self, lock_seconds: float = LOCK_SECONDS) -> Iterator[Transaction]:
        """Run the block in a transaction, commit it, and then call its `after_commit` hooks."""
        with self._borrow(expects_locks=lock_seconds < LOCK_SECONDS) as pooled:
            tx = Transaction(pooled.connection, pooled.cursor)
            tx.defer("BEGIN ISOLATION LEVEL READ COMMITTED")
            settings_sql = lock_limits if pooled.direct else local_settings
            tx.defer(settings_sql(self._lease_seconds, lock_seconds))
            try:
                yield tx
                tx.commit()
            except BaseException:
                try:
                    tx.roll_back()
                except psycopg2.Error:
                    pooled.raw.close()
                raise
            finally:
                tx.release()
        for callback in tx.after_commit:  # Raising now would make the caller store it all again.
            call_logged("The work after a commit", callback)

    @contextmanager
    def snapshot(self) -> Iterator[Transaction]:
        """Run the block in a transaction that only reads, and sees the database at one moment."""
        with self.transaction() as tx:
            tx.defer("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            yield tx

    def close(self) -> None:
        """Close the pool for good: idle connections now, and busy ones when they are returned."""
        self._closed = True
        self._close_idle()

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _check_out(self) -> _PooledConnection:
        if self._closed:
            raise Unavailable("the server is shutting down; try again shortly")
        with suppress(IndexError):
            while (pooled := self._idle.pop()).is_dropped():
                pooled.close()
            return pooled
        return _PooledConnection(self._engine.connect())

    @contextmanager
    def _borrow(self, expects_locks: bool = False) -> Iterator[_PooledConnection]:
        """Lend a connection. With `expects_locks`, a lock timeout is routine and not reported."""
        pooled = None
        with self._slots.hold(POOL_WAIT_SECONDS, BUSY):
            try:
                yield (pooled := self._check_out())
            except (psycopg2.Error, sqlalchemy.exc.DBAPIError) as error:
                if unavailable := _as_unavailable(error, pooled and pooled.raw):
                    if pooled and not (expects_locks and isinstance(unavailable, LockBusy)):
                        log_failed_statement(error)  # A failure to connect is reported already.
                    raise unavailable from error
                raise
            finally:
                if pooled is not None:
                    self._idle.append(pooled)
                    if pooled.raw.closed or self._closed:
                        self._close_idle()  # What cut one connection has likely cut them all.


def _as_unavailable(error: Exception, connection: Any) -> Unavailable | None:
    """Translate a transient database error into Unavailable, or return None for any other.

    A connection whose server has become read-only is closed, since no retry on it can work.
    """
    cause = getattr(error, "orig", error)
    if isinstance(cause, psycopg2.errors.LockNotAvailable):
        return LockBusy("another writer holds the stream; try again shortly")
    if isinstance(cause, ReadOnlySqlTransaction):
        connection.close()  # The primary is elsewhere now.
    # An error with no SQLSTATE comes from the connection, not from a statement.
    if isinstance(cause, _TRANSIENT_ERRORS) or type(cause) is psycopg2.DatabaseError:
        return Unavailable(AWAY)
    return None
