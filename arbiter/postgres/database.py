"""A bounded pool of connections."""

import select
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import psycopg2
import psycopg2.errors
import sqlalchemy
from psycopg2.errors import ReadOnlySqlTransaction

from arbiter.concurrency.primitives import new_poll
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.errors import Unavailable
from arbiter.postgres.connections import Address, connect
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
_PASSING_FAULTS = (
    psycopg2.OperationalError,
    psycopg2.InterfaceError,
    ReadOnlySqlTransaction,
    psycopg2.errors.IdleInTransactionSessionTimeout,
)


def lock_limits(lease_seconds: float, lock_seconds: float = LOCK_SECONDS) -> str:
    """For a transaction that takes locks. A frozen worker loses those before it loses its lease."""
    return (
        f"SET LOCAL lock_timeout = {lock_seconds * 1000:.0f}; "
        f"SET LOCAL idle_in_transaction_session_timeout = {lease_seconds * 500:.0f}"
    )


def local_settings(lease_seconds: float, lock_seconds: float = LOCK_SECONDS) -> str:
    return _PLANNER + lock_limits(lease_seconds, lock_seconds)


class LockBusy(Unavailable):
    """Another transaction kept a lock for longer than this one would wait."""


class _Link:
    """One connection of the pool."""

    def __init__(self, connection: sqlalchemy.Connection) -> None:
        self.connection = connection
        self.raw = cast(Any, connection.connection.dbapi_connection)
        try:
            self.raw.notifies = deque(maxlen=0)  # A pooler may pass on another client's.
            self.cursor = self.raw.cursor()
            #: Whether it leads straight to Postgres, whose session then keeps our settings.
            self.direct = allow_if_direct(self.cursor, connection.info)
            if self.direct:
                self.cursor.execute(_SESSION)
            self._poll = new_poll()
            self._poll.register(self.raw.fileno(), select.POLLIN)
        except BaseException:
            self.close()
            raise

    def is_cut(self) -> bool:
        """If an idle connection has something to read, the server has closed it."""
        return bool(self.raw.closed or self._poll.poll(0))

    def close(self) -> None:
        self.connection.invalidate()
        self.connection.close()


class Database:
    """A transaction pooler may sit in front. Then each transaction brings its own settings."""

    def __init__(
        self, address: Address, size: int, lease_seconds: float, timeout: float | None = None
    ) -> None:
        self.size, self._closed = size, False
        self._slots = FairSemaphore(size)
        self._lease_seconds = lease_seconds
        # A checkout from SQLAlchemy's pool costs more than an append's own statement does.
        self._idle: list[_Link] = []
        self._engine = sqlalchemy.create_engine(
            "postgresql+psycopg2://",
            creator=lambda: connect(address, timeout or STATEMENT_SECONDS + 1),
            poolclass=sqlalchemy.NullPool,
            pool_reset_on_return=None,
            isolation_level="AUTOCOMMIT",  # BEGIN is ours to send, with the first statement.
            use_native_hstore=False,
            hide_parameters=True,
        )

    def query(self, sql: str | Prepared, params: Any = None) -> list[Any]:
        """One round trip. Several statements in `sql` commit together."""
        with self._link() as link:
            tx = Transaction(link.connection, link.cursor)
            if not link.direct:
                tx.defer(_READ_COMMITTED + _PLANNER)
            return tx.query(sql, params)

    def command(self, sql: str, params: Any = None) -> None:
        """A statement that reads no table, and so needs none of our settings."""
        with self._link() as link:
            link.cursor.execute(sql, params)

    @contextmanager
    def transaction(self, lock_seconds: float = LOCK_SECONDS) -> Iterator[Transaction]:
        with self._link() as link:
            tx = Transaction(link.connection, link.cursor)
            tx.defer("BEGIN ISOLATION LEVEL READ COMMITTED")
            tx.defer(
                (lock_limits if link.direct else local_settings)(self._lease_seconds, lock_seconds)
            )
            try:
                yield tx
                tx.commit()
            except BaseException:
                try:
                    tx.roll_back()
                except psycopg2.Error:
                    link.raw.close()
                raise
            finally:
                tx.release()
        for callback in tx.after_commit:
            callback()

    def close(self) -> None:
        """For good: one that is in use is closed when it comes back, and none is opened."""
        self._closed = True
        self._close_idle()

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _check_out(self) -> _Link:
        if self._closed:
            raise Unavailable("the server is shutting down; try again shortly")
        with suppress(IndexError):
            while (link := self._idle.pop()).is_cut():
                link.close()
            return link
        return _Link(self._engine.connect())

    @contextmanager
    def _link(self) -> Iterator[_Link]:
        link = None
        with self._slots.hold(POOL_WAIT_SECONDS, BUSY):
            try:
                yield (link := self._check_out())
            except (psycopg2.Error, sqlalchemy.exc.DBAPIError) as error:
                if passing := _as_passing_fault(error, link and link.raw):
                    raise passing from error
                raise
            finally:
                if link is not None:
                    self._idle.append(link)
                    if link.raw.closed or self._closed:
                        self._close_idle()  # What cut one connection has likely cut them all.


def _as_passing_fault(error: Exception, connection: Any) -> Unavailable | None:
    """The error to raise if trying again may help. A connection that never will is closed."""
    cause = getattr(error, "orig", error)
    if isinstance(cause, psycopg2.errors.LockNotAvailable):
        return LockBusy("another writer holds the stream; try again shortly")
    if isinstance(cause, ReadOnlySqlTransaction):
        connection.close()  # The primary is elsewhere now.
    # An error with no SQLSTATE comes from the link, not from a statement.
    if isinstance(cause, _PASSING_FAULTS) or type(cause) is psycopg2.DatabaseError:
        return Unavailable(AWAY)
    return None
