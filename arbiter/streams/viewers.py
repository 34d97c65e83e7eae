"""Viewers: who is reading a named stream now, across all workers.

Each worker keeps its own viewers in rows that go with its lease. One job writes the changes, reads
the lists that may have changed, and sends them, so a crowd that joins shares a few round trips.
"""

import json
import math
import time
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.errors import Invalid, TooLarge
from arbiter.formats import jsontext
from arbiter.formats.checks import payload
from arbiter.live.reader import Reader, SharedSignal
from arbiter.postgres.database import Queryable
from arbiter.runtime import Runtime, Service
from arbiter.store.signals import Signal
from arbiter.streams.models import viewers

VIEWERS = "stream.viewers"
MAX_VIEWER_BYTES = 1024
MAX_LISTED = 100
#: How long a viewer stays listed after their last connection, so that a reload does not flicker.
LEAVE_SECONDS = 5
LIST_EVERY_SECONDS = 1
#: How long the viewers of a worker that has gone have to reconnect, before their absence is sent.
RECONNECT_SECONDS = 2
#: How often all rows and lists are renewed, in case a failover has lost a commit or a hint.
RENEW_SECONDS = 30
TICK_SECONDS = 0.25
#: How long a response waits to open with its list. After that the list follows when it can.
JOIN_SECONDS = 2

_PAIRS = "unnest(%({0}_keys)s::text[], %({0}_viewers)s::text[]) AS pair (key, viewer)"
_WRITE = f"""
SET LOCAL synchronous_commit = off;
DELETE FROM {viewers} WHERE ctid = ANY(ARRAY(SELECT (
    SELECT ctid FROM {viewers} v
    WHERE (stream_key, v.viewer, worker_id) = (pair.key, pair.viewer, %(worker)s)
) FROM {_PAIRS.format("gone")}));
INSERT INTO {viewers} SELECT key, viewer, worker.id, coalesce(
    (SELECT min(since) FROM {viewers} v WHERE (stream_key, v.viewer) = (pair.key, pair.viewer)),
    arbiter.now_ms())
FROM (SELECT id FROM arbiter.workers WHERE id = %(worker)s FOR KEY SHARE) AS worker,
     {_PAIRS.format("come")} ON CONFLICT DO NOTHING
"""
_OWN = f"SELECT stream_key, viewer FROM {viewers} WHERE worker_id = %s"
_LISTS = f"""
SELECT asked.key, listed.* FROM unnest(%s::text[]) AS asked (key), LATERAL (
    SELECT count(*), (array_agg(viewer ORDER BY since, viewer))[:%s] FROM (
        SELECT viewer, min(since) AS since FROM {viewers} WHERE stream_key = asked.key
        GROUP BY viewer) AS distinct_viewers) AS listed
"""


def viewer_text(viewer: Any, convert: jsontext.Convert) -> str:
    """Encode a viewer as JSON text that is the same for equal viewers, or raise Invalid."""
    if not isinstance(viewer, dict):
        raise Invalid("viewer", 'must be a dict, such as {"name": user.name}')
    text = payload(viewer, "viewer", convert)
    text = jsontext.dumps(json.loads(text, object_pairs_hook=lambda pairs: dict(sorted(pairs))))
    if len(text.encode()) > MAX_VIEWER_BYTES:
        raise TooLarge("viewer", "is larger than the 1 KiB that a viewer may be")
    return text


def list_text(count: int, listed: Iterable[str]) -> str:
    """Write the data of a `stream.viewers` event, given the listed viewers' JSON."""
    return f'{{"count":{count},"viewers":[{",".join(listed)}]}}'


def read_lists(db: Queryable, keys: list[str], most: int = MAX_LISTED) -> dict[str, str]:
    """Read each stream's `list_text`, with the `most` viewers who have been there longest."""
    rows = db.query(_LISTS, [keys, most])
    return {key: list_text(count, listed or ()) for key, count, listed in rows}


def all_viewers(db: Queryable, key: str) -> str:
    return read_lists(db, [key], 2**31 - 1)[key]


@dataclass(eq=False)
class _Room:
    """One stream's viewers on this worker."""

    #: The number of open connections of each viewer.
    present: Counter[str] = field(default_factory=Counter)
    #: When each reader last sent a list: -inf before its first, and inf while one is in its queue.
    readers: dict[Reader, float] = field(default_factory=dict)
    #: The readers who have yet to be sent `latest`.
    due: set[Reader] = field(default_factory=set)
    latest: SharedSignal | None = None

    def note_sent(self, reader: Reader) -> None:
        self.readers[reader] = time.monotonic()


class Viewers(Service):
    """Keeps this worker's viewers in the database, and sends its readers the lists."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._lock, self._wake, self._synced = new_lock(), new_event(), new_event()
        self._db = runtime.log.pools.hints  # Not behind a crowd's own queries.
        self._rooms: dict[str, _Room] = {}
        #: When each row, as a stream's key and a viewer, is to be compared with `present` again.
        self._unwritten: dict[tuple[str, str], float] = {}
        #: The keys of the streams whose list must be read, and of those whose list must be sent.
        self._stale: set[str] = set()
        self._unsent: set[str] = set()
        self._workers: set[str] = set()
        self._lease_id, self._renew_at, self._checked_at, self._running = "", 0.0, 0.0, False

    def attending(
        self, reader: Reader, keys: list[str], viewer: str, chunks: Iterator[bytes]
    ) -> Generator[bytes, None, None]:
        """Pass a response's chunks on, and meanwhile count its reader among the streams' viewers.

        It begins after the request's context has ended, so its wait holds no host's connection.
        """
        with self._lock:
            for key in keys:
                self._join(key, reader, viewer)
            if not self._running:  # A worker that never has a viewer runs no job.
                self._running = True
                self.runtime.jobs.every(TICK_SECONDS, self._tick, self._wake)
            synced = self._synced
        try:
            self._wake.set()
            synced.wait(JOIN_SECONDS)
            yield from chunks
        finally:
            with self._lock:
                for key in keys:
                    self._leave(key, reader, viewer)

    def _join(self, key: str, reader: Reader, viewer: str) -> None:
        if key not in self._rooms:
            self._rooms[key] = _Room()
            self.runtime.hub.watchers[_hint_key(key)] = partial(self._mark_stale, key)
        room = self._rooms[key]
        room.present[viewer] += 1
        room.readers[reader] = -math.inf
        self._unwritten[key, viewer] = 0
        self._stale.add(key)

    def _leave(self, key: str, reader: Reader, viewer: str) -> None:
        room = self._rooms[key]
        del room.readers[reader]
        room.due.discard(reader)
        room.present[viewer] -= 1
        if not room.present[viewer]:
            del room.present[viewer]
            self._unwritten[key, viewer] = time.monotonic() + LEAVE_SECONDS
        if not room.readers:
            del self._rooms[key], self.runtime.hub.watchers[_hint_key(key)]

    def _mark_stale(self, key: str) -> None:
        with self._lock:
            self._stale.add(key)

    def _tick(self) -> None:
        began = time.monotonic()
        if not self._rooms and not self._unwritten and began < self._renew_at:
            return
        if began > self._checked_at + LIST_EVERY_SECONDS or self._lease_id != self.runtime.lease.id:
            self._look_for_missed_changes(began)
        with self._lock:
            synced, self._synced = self._synced, new_event()
            rows = [row for row, when in self._unwritten.items() if when <= began]
            for row in rows:
                del self._unwritten[row]
            come = {r for r in rows if r[0] in self._rooms and r[1] in self._rooms[r[0]].present}
            stale, self._stale = (
                (self._stale | {key for key, _ in rows}) & self._rooms.keys(),
                set(),
            )
            newcomers = [
                (room, reader)
                for room in map(self._rooms.__getitem__, stale)
                for reader, sent_at in room.readers.items()
                if sent_at < 0
            ]
        try:
            self._write(come, set(rows) - come)
            self._send(read_lists(self._db, list(stale)) if stale else {}, newcomers)
        except BaseException:
            with self._lock:
                self._unwritten = dict.fromkeys(rows, 0.0) | self._unwritten
                self._stale |= stale
            raise
        finally:
            synced.set()
        if newcomers:  # A crowd's next arrivals gather meanwhile.
            time.sleep(min(4 * (time.monotonic() - began), TICK_SECONDS))

    def _look_for_missed_changes(self, now: float) -> None:
        """Mark what no hint announces: a worker that has gone, and what an outage has lost."""
        runtime = self.runtime
        workers = {worker for (worker,) in self._db.query("SELECT id FROM arbiter.workers")}
        if self._workers - workers:
            self._renew_at = min(self._renew_at, now + RECONNECT_SECONDS)
        self._workers, self._checked_at = workers, now
        if renews := now > self._renew_at or self._lease_id != runtime.lease.id:
            lease_id = runtime.lease.id
            stored = set(self._db.query(_OWN, [lease_id]))
            self._lease_id, self._renew_at = lease_id, now + RENEW_SECONDS
            with self._lock:
                present = {(key, v) for key, room in self._rooms.items() for v in room.present}
                self._unwritten = dict.fromkeys(stored ^ present, 0.0) | self._unwritten
        if renews or not runtime.listener.listening:
            with self._lock:
                self._stale.update(self._rooms)

    def _write(self, come: set[tuple[str, str]], gone: set[tuple[str, str]]) -> None:
        if come or gone:
            params: dict[str, object] = {"worker": self._lease_id}
            for name, rows in (("come", come), ("gone", gone)):
                params[f"{name}_keys"] = [key for key, _ in rows]
                params[f"{name}_viewers"] = [viewer for _, viewer in rows]
            self._db.query(_WRITE, params)
            self.runtime.log.hints.send({_hint_key(key): 0 for key, _ in come | gone})

    def _send(self, lists: dict[str, str], newcomers: list[tuple[_Room, Reader]]) -> None:
        """Queue the newest list for each reader that lacks it, and has had none for a second."""
        now = time.monotonic()
        with self._lock:
            for key in lists.keys() & self._rooms.keys():
                room = self._rooms[key]
                if not room.latest or room.latest.signal.data != lists[key]:
                    room.latest = SharedSignal(Signal(key, VIEWERS, lists[key]), room.note_sent)
                    room.due = {reader for reader, sent_at in room.readers.items() if sent_at > 0}
                self._unsent.add(key)
            for room, reader in newcomers:
                if reader in room.readers:
                    room.due.add(reader)
            self._unsent = {k for k in self._unsent if k in self._rooms and self._rooms[k].due}
            for room in map(self._rooms.__getitem__, self._unsent):
                for reader in list(room.due):
                    if (
                        room.latest
                        and (sent_at := room.readers[reader]) <= now - LIST_EVERY_SECONDS
                    ):
                        room.readers[reader] = math.inf
                        if reader.put_signal(room.latest):
                            room.due.remove(reader)
                        else:
                            room.readers[reader] = max(sent_at, 1)


def _hint_key(key: str) -> str:
    return f"v{key}"
