"""A bounded pool of connections, and transactions that spend few round trips."""

import select
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from typing import Any, Protocol

import psycopg2
import psycopg2.errors
import sqlalchemy
from psycopg2.errors import ReadOnlySqlTransaction
from sqlalchemy.orm import Session

from arbiter import concurrency
from arbiter.errors import Unavailable
from arbiter.postgres.connections import Address, connect
from arbiter.postgres.prepared import Prepared, allow_if_direct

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


class Queryable(Protocol):
    def query(self, sql: str | Prepared, params: Any = None) -> list[Any]: ...


class Transaction:
    """Statements on one open transaction. Those deferred travel with the next that is sent."""

    def __init__(self, connection: sqlalchemy.Connection, cursor: Any = None) -> None:
        """`cursor` stands in for the connection's own, which must otherwise be psycopg2's."""
        self._connection = connection
        self._cursor: Any = cursor or connection.connection.cursor()
        self._deferred: list[bytes] = []
        self._session: Session | None = None
        #: Called once the commit is acknowledged.
        self.after_commit: list[Callable[[], object]] = []

    def defer(self, sql: str | Prepared, params: Any = None) -> None:
        if isinstance(sql, Prepared):
            sql = sql.sql_for(self._cursor, self._connection.info)
        self._deferred.append(self._cursor.mogrify(sql, params))

    def send(self) -> None:
        if self._deferred:
            statements, self._deferred = self._deferred, []
            self._cursor.execute(b";".join(statements))

    def query(self, sql: str | Prepared, params: Any = None) -> list[Any]:
        self.defer(sql, params)
        self.send()
        return self._cursor.fetchall() if self._cursor.description else []

    def now(self) -> datetime:
        """The time on the database's clock, which all workers share."""
        moment: datetime = self.query("SELECT clock_timestamp()")[0][0]
        return moment.astimezone(UTC)

    @property
    def orm(self) -> Session:
        """An ORM session inside this transaction."""
        self.send()
        if self._session is None:
            self._session = Session(self._connection, expire_on_commit=False)
        return self._session

    def commit(self) -> None:
        if self._session is not None:
            self.orm.flush()
        self.query("COMMIT")

    def roll_back(self) -> None:
        self._deferred.clear()
        self.query("ROLLBACK")

    def release(self) -> None:
        if self._session is not None:
            self._session.close()


class Database:
    """Settings are LOCAL, so a transaction pooler may sit in front."""

    def __init__(
        self, address: Address, size: int, lease_seconds: float, timeout: float | None = None
    ) -> None:
        self.size, self._closed = size, False
        self._slots = concurrency.FairSemaphore(size)
        self._lease_seconds = lease_seconds
        self._engine = sqlalchemy.create_engine(
            "postgresql+psycopg2://",
            creator=lambda: connect(address, timeout or STATEMENT_SECONDS + 1),
            pool_size=size,
            max_overflow=0,
            pool_use_lifo=True,
            pool_reset_on_return=None,
            isolation_level="AUTOCOMMIT",  # BEGIN is ours to send, with the first statement.
            use_native_hstore=False,
            hide_parameters=True,
        )
        sqlalchemy.event.listen(self._engine, "connect", allow_if_direct)
        sqlalchemy.event.listen(self._engine, "checkout", _refuse_if_closed)

    def query(self, sql: str | Prepared, params: Any = None) -> list[Any]:
        """One round trip. Several statements in `sql` commit together."""
        with self._connection() as connection:
            tx = Transaction(connection)
            tx.defer(_READ_COMMITTED + _PLANNER)
            return tx.query(sql, params)

    def command(self, sql: str, params: Any = None) -> None:
        """A statement that reads no table, and so needs none of our settings."""
        with self._connection() as connection:
            Transaction(connection).query(sql, params)

    @contextmanager
    def transaction(self, lock_seconds: float = LOCK_SECONDS) -> Iterator[Transaction]:
        with self._connection() as connection:
            tx = Transaction(connection)
            tx.defer("BEGIN ISOLATION LEVEL READ COMMITTED")
            tx.defer(local_settings(self._lease_seconds, lock_seconds))
            try:
                yield tx
                tx.commit()
            except BaseException:
                try:
                    tx.roll_back()
                except psycopg2.Error:
                    connection.invalidate()
                raise
            finally:
                tx.release()
        for callback in tx.after_commit:
            callback()

    def close(self) -> None:
        """For good: one that is in use is closed when it comes back, and none is opened."""
        self._closed = True
        self._engine.dispose()

    def _check_out(self) -> sqlalchemy.Connection:
        if self._closed:
            raise Unavailable("the server is shutting down; try again shortly")
        try:
            return self._engine.connect()
        except sqlalchemy.exc.InvalidRequestError as error:  # Even a new one was cut at once.
            raise Unavailable(AWAY) from error

    @contextmanager
    def _connection(self) -> Iterator[sqlalchemy.Connection]:
        raw: Any = None
        with self._slots.hold(POOL_WAIT_SECONDS, BUSY), ExitStack() as checked_out:
            try:
                connection = checked_out.enter_context(self._check_out())
                raw = connection.connection.dbapi_connection
                yield connection
            except (psycopg2.Error, sqlalchemy.exc.DBAPIError) as error:
                if passing := _as_passing_fault(error, raw):
                    raise passing from error
                raise
            finally:
                if raw is not None and (raw.closed or self._closed):
                    connection.invalidate()
                    self._engine.dispose()  # What cut one connection has likely cut them all.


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


def _refuse_if_closed(connection: Any, *_pool_records: object) -> None:
    """If an idle connection has something to read, the server has closed it: take a new one."""
    connection.notifies = deque(maxlen=0)  # A pooler may pass on another client's.
    if not connection.closed:
        poll = concurrency.new_poll()
        poll.register(connection.fileno(), select.POLLIN)
        if not poll.poll(0):
            return
    raise sqlalchemy.exc.DisconnectionError
