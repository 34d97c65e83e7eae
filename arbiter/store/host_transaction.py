"""Writes that are a part of a host application's transaction.

They are held back until the connection is about to commit. By then the session has flushed and
every hook of the host's has run, so streams are locked last, in order, and for the commit alone.
"""

from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

import psycopg2
from psycopg2.extensions import TransactionRollbackError
from sqlalchemy import Connection, TwoPhaseTransaction, event, exc

from arbiter.errors import SetupError, Unavailable
from arbiter.postgres.commit_hook import after_commit
from arbiter.postgres.database import Transaction, local_settings
from arbiter.store.append import Write, apply_writes, lock_streams
from arbiter.store.events import Page
from arbiter.store.log import Log, raise_refusal


class _HeldWrites:
    def __init__(self, connection: Connection, log: Log) -> None:
        self.writes: list[Write] = []
        self._log = log
        #: How many writes were held when each open savepoint began.
        self._marks: list[int] = []
        event.listen(connection, "savepoint", lambda *_: self._marks.append(len(self.writes)))
        event.listen(connection, "release_savepoint", lambda *_: self._leave_savepoint())
        event.listen(connection, "rollback_savepoint", self._undo_savepoint)
        event.listen(connection, "rollback", lambda *_: self._take())
        event.listen(connection, "commit", self._store)

    def _leave_savepoint(self) -> int:
        return self._marks.pop() if self._marks else 0  # With no mark, it predates every write.

    def _undo_savepoint(self, *_: object) -> None:
        del self.writes[self._leave_savepoint() :]

    def _take(self) -> list[Write]:
        writes, self.writes, self._marks = self.writes, [], []
        return writes

    def _store(self, connection: Connection) -> None:
        if not (writes := self._take()):
            return
        try:
            tx = Transaction(connection)
            tx.defer(local_settings(self._log.lease_seconds))
            outcomes, pages = apply_writes(tx, lock_streams(tx, writes), writes)
            raise_refusal(outcomes)
            tx.send()
        except BaseException as error:
            # SQLAlchemy takes a failed commit to have ended the transaction, so it must have.
            with suppress(psycopg2.Error):
                connection.connection.rollback()
            if isinstance(error, TransactionRollbackError):  # As the host's own retry expects it.
                raise exc.OperationalError("COMMIT", None, error) from error
            if isinstance(error, psycopg2.OperationalError):
                raise Unavailable("the event could not be stored; nothing was committed") from error
            raise
        # Without their events: the commit is not ours, so the hub reads what it really stored.
        ends = [Page(page.stream, page.upto, page.upto) for page in pages]
        after_commit(connection, partial(self._log.announce, ends))


_held: WeakKeyDictionary[Connection, _HeldWrites] = WeakKeyDictionary()


def append_at_commit(connection: Connection, write: Write, log: Log) -> None:
    if connection not in _held:
        two_phase = isinstance(connection.get_transaction(), TwoPhaseTransaction)
        if connection.dialect.driver != "psycopg2" or connection.connection.autocommit or two_phase:
            raise SetupError(
                "publish(session=...) needs a psycopg2 session with plain transactions"
            )
        _held[connection] = _HeldWrites(connection, log)
    _held[connection].writes.append(write)
