"""Ending the readers whose permission has gone: a revoked key, an expired ticket, a disconnect.

Revocations and disconnects are rows, which each worker polls for while it has such readers. That
needs no hint. A disconnect has its time, so it also ends a reader whose view passed its login check
just before the logout.
"""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Column, Index, Table, Text

from arbiter.concurrency.primitives import new_lock
from arbiter.errors import Invalid, Unauthorized
from arbiter.live.frames import Ending
from arbiter.live.reader import Reader
from arbiter.postgres.database import Database, Transaction
from arbiter.postgres.models import metadata
from arbiter.store.streams import StreamRef
from arbiter.store.upkeep.purge import BATCH_ROWS

#: Each poll looks this much further back than the last: a commit, or a host's view, may be slow.
OVERLAP_MS = 30_000
KEPT_MS = 24 * 3600 * 1000
LOGGED_OUT = "this login has ended"

disconnects = Table(
    "disconnects",
    metadata,
    Column("reader", Text(collation="C"), primary_key=True),
    Column("at", BigInteger, nullable=False),
    Index("disconnects_by_age", "at"),
)

#: The names that may never read again.
refused_readers = Table(
    "refused_readers", metadata, Column("reader", Text(collation="C"), primary_key=True)
)

_DISCONNECT = """INSERT INTO arbiter.disconnects VALUES (%(key)s, arbiter.now_ms())
                 ON CONFLICT (reader) DO UPDATE SET at = excluded.at;"""
_REFUSE = "INSERT INTO arbiter.refused_readers VALUES (%(key)s) ON CONFLICT DO NOTHING"
_IS_REFUSED = "EXISTS (SELECT FROM arbiter.refused_readers WHERE reader = {})"
# A refusal also ends a reader that began after its time, and before its commit.
_SINCE = f"""SELECT arbiter.now_ms(), (
    SELECT json_object_agg(reader, CASE WHEN {_IS_REFUSED.format("d.reader")} THEN 1e18 ELSE at END)
    FROM arbiter.disconnects d WHERE at >= %s)"""
_FORGET = f"""DELETE FROM arbiter.disconnects WHERE reader = ANY(ARRAY(
    SELECT reader FROM arbiter.disconnects WHERE at < (SELECT arbiter.now_ms()) - {KEPT_MS}
    LIMIT {BATCH_ROWS} FOR UPDATE SKIP LOCKED)) RETURNING 1"""


class Permit(NamedTuple):
    """What a reader's right to read rests on. A field is None where it does not apply."""

    key_id: str | None
    #: When its ticket expires, in epoch seconds.
    expires_at: float | None
    #: The `reader_key` of the name that the host has given it.
    name: str | None


def reader_key(tenant: str, name: str) -> str:
    """Hash the name that a host gives a reader, such as `user:7`, together with its tenant."""
    if not isinstance(name, str) or not name:
        raise Invalid("reader", "must be a string like 'user:7'")
    return StreamRef(tenant, "reader", name).key


def disconnect(db: Database, key: str, for_good: bool) -> None:
    """Have every worker end the readers of a `reader_key`, and with `for_good` refuse new ones."""
    db.query(_DISCONNECT + _REFUSE * for_good, {"key": key})


class Permits:
    """One worker's readers, filed under each field of their permits."""

    def __init__(self, db: Database, revoked_among: Callable[[list[str]], Iterable[str]]) -> None:
        self._db, self._revoked_among = db, revoked_among
        self._lock = new_lock()
        #: For each field's value, its readers, and when their requests began.
        self._indexes: list[dict[Any, dict[Reader, float]]] = [{} for _ in Permit._fields]
        self._by_key, self._by_expiry, self._by_name = self._indexes
        #: The time, on the database's clock, from which disconnects have yet to be read.
        self._since = 0.0

    def add(self, reader: Reader, permit: Permit, asked_at: float) -> None:
        """Watch a reader's permit, or raise Unauthorized if its name is refused for good.

        `asked_at` is the monotonic time at which its request began.
        """
        began = 0.0
        if permit.name:
            sql = f"SELECT arbiter.now_ms(), {_IS_REFUSED.format('%s')}"
            [(now, is_refused)] = self._db.query(sql, [permit.name])
            if is_refused:
                raise Unauthorized(LOGGED_OUT)
            began = now - 1000 * (time.monotonic() - asked_at)
        with self._lock:
            if permit.name:
                self._since = min(self._since, began) if self._by_name else began
            for index, value in zip(self._indexes, permit, strict=True):
                if value:
                    index.setdefault(value, {})[reader] = began

    def remove(self, reader: Reader, permit: Permit) -> None:
        with self._lock:
            for index, value in zip(self._indexes, permit, strict=True):
                if value:
                    del index[value][reader]
                    if not index[value]:
                        del index[value]

    def end_expired(self) -> None:
        now = time.time()
        self._end(self._by_expiry, {at: math.inf for at in list(self._by_expiry) if at <= now})

    def end_revoked(self) -> None:
        if key_ids := list(self._by_key):
            self._end(self._by_key, dict.fromkeys(self._revoked_among(key_ids), math.inf))

    def end_disconnected(self) -> None:
        if self._by_name:
            [(self._since, found)] = self._db.query(_SINCE, [int(self._since) - OVERLAP_MS])
            self._end(self._by_name, found or {})

    def _end(self, index: dict[Any, dict[Reader, float]], until: Mapping[Any, float]) -> None:
        """End the readers under each value in `until`, if they began before its time."""
        with self._lock:
            for value, time_ms in until.items():
                for reader, began in list(index.get(value, {}).items()):
                    if began < time_ms:
                        reader.end(Ending.REFUSED)


def forget_old_disconnects(tx: Transaction) -> bool:
    """The janitor's chore that deletes the disconnects that no request can predate any more."""
    return len(tx.query(_FORGET)) == BATCH_ROWS
