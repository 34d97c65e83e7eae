"""A transaction wrapper that batches statements to save round trips."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, Protocol

import sqlalchemy
from sqlalchemy.orm import Session

from arbiter.postgres.prepared import Prepared


class Queryable(Protocol):
    """Anything that can run a SQL query: a `Database` or a `Transaction`."""

    def query(self, sql: str | Prepared, params: Any = None) -> list[Any]: ...


class Transaction:
    """Runs statements in one open transaction, sending deferred ones along with the next query."""

    def __init__(self, connection: sqlalchemy.Connection, cursor: Any) -> None:
        self._connection, self._cursor = connection, cursor
        self._deferred: list[bytes] = []
        self._session: Session | None = None
        #: Callbacks that add their statements last of all, just before the commit.
        self.before_commit: list[Callable[[Transaction], object]] = []
        #: Callbacks to run once Postgres has acknowledged the commit.
        self.after_commit: list[Callable[[], object]] = []

    def defer(self, sql: str | Prepared, params: Any = None) -> None:
        """Queue a statement whose result is not needed, to be sent with the next round trip."""
        if isinstance(sql, Prepared):
            sql = sql.sql_for(self._cursor, self._connection.info)
        self._deferred.append(self._cursor.mogrify(sql, params))

    def send(self) -> None:
        """Send all deferred statements in one round trip."""
        if self._deferred:
            statements, self._deferred = self._deferred, []
            self._cursor.execute(b";".join(statements))

    def query(self, sql: str | Prepared, params: Any = None) -> list[Any]:
        self.defer(sql, params)
        self.send()
        # `SELECT FROM` has rows but no columns, so its description is empty.
        return [] if self._cursor.description is None else self._cursor.fetchall()

    def now(self) -> datetime:
        """Return the current time on the database's clock, which all workers share."""
        moment: datetime = self.query("SELECT clock_timestamp()")[0][0]
        return moment.astimezone(UTC)

    @property
    def orm(self) -> Session:
        """An ORM session inside this transaction. Getting it sends the deferred statements."""
        self.send()
        if self._session is None:
            self._session = Session(self._connection, expire_on_commit=False)
        return self._session

    def finish(self) -> None:
        """Add the statements that were left for last. Only the commit may follow."""
        if self._session is not None:
            self.orm.flush()
        while self.before_commit:
            self.before_commit.pop(0)(self)

    def commit(self) -> None:
        self.finish()
        self.query("COMMIT")

    def roll_back(self) -> None:
        self._deferred.clear()
        self.query("ROLLBACK")

    def release(self) -> None:
        """Close the transaction's ORM session, if it opened one."""
        if self._session is not None:
            self._session.close()
