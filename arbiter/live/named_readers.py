"""Readers that a host has named, so that it can end their connections on every worker.

A disconnect is a row with its time, and each worker that has named readers polls for new rows. That
needs no hint, and it also ends a reader whose view passed its login check just before the logout.
"""

import time
from collections.abc import Callable

from sqlalchemy import BigInteger, Column, Index, Table, Text

from arbiter.concurrency.primitives import new_lock
from arbiter.errors import Invalid
from arbiter.live.frames import Ending
from arbiter.live.reader import Reader
from arbiter.postgres.database import Database, Transaction
from arbiter.postgres.models import metadata
from arbiter.store.streams import StreamRef

POLL_SECONDS = 0.5
#: Each poll looks this much further back than the last: a commit, or a host's view, may be slow.
OVERLAP_MS = 30_000
KEPT_MS = 24 * 3600 * 1000

disconnects = Table(
    "disconnects",
    metadata,
    Column("reader", Text(collation="C"), primary_key=True),
    Column("at", BigInteger, nullable=False),
    Index("disconnects_by_age", "at"),
)

_DISCONNECT = """INSERT INTO arbiter.disconnects VALUES (%s, arbiter.now_ms())
                 ON CONFLICT (reader) DO UPDATE SET at = excluded.at"""
_SINCE = """SELECT arbiter.now_ms(), (SELECT json_object_agg(reader, at)
                                      FROM arbiter.disconnects WHERE at >= %s)"""
_FORGET = "DELETE FROM arbiter.disconnects WHERE at < (SELECT arbiter.now_ms()) - %s"


def reader_key(tenant: str, name: str) -> str:
    if not isinstance(name, str) or not name:
        raise Invalid("reader", "must be a string like 'user:7'")
    return StreamRef(tenant, "reader", name).key


def disconnect(db: Database, key: str) -> None:
    db.query(_DISCONNECT, [key])


class NamedReaders:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._lock = new_lock()
        #: For each key, its readers, and when their requests began on the database's clock.
        self._readers: dict[str, dict[Reader, float]] = {}
        self._since = 0.0

    def add(self, key: str, reader: Reader, asked_at: float) -> Callable[[], None]:
        """Add the reader of this request. The result removes it."""
        [(now,)] = self._db.query("SELECT arbiter.now_ms()")
        began = now - 1000 * (time.monotonic() - asked_at)
        with self._lock:
            self._since = min(self._since, began) if self._readers else began
            self._readers.setdefault(key, {})[reader] = began

        def remove() -> None:
            with self._lock:
                del self._readers[key][reader]
                if not self._readers[key]:
                    del self._readers[key]

        return remove

    def poll(self) -> None:
        if not self._readers:
            return
        [(now, found)] = self._db.query(_SINCE, [int(self._since) - OVERLAP_MS])
        with self._lock:
            self._since = now
            for key, at in (found or {}).items():
                for reader, began in list(self._readers.get(key, {}).items()):
                    if began < at:
                        reader.end(Ending.REFUSED)

    def forget_old(self, tx: Transaction) -> bool:
        tx.defer(_FORGET, [KEPT_MS])
        return False
