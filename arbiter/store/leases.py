"""Leases: how workers and outside producers show that they live. All time is the database's.

A lease must not expire because the database was down. So the `pulse` row records when the current
stretch of uptime began (`unbroken_since`) and when a worker last confirmed it (`seen_at`), and only
time in that stretch counts. After an outage, every owner has a full lease in which to renew.
"""

import json
import logging
import math
import os
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import psutil

from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.errors import Conflict
from arbiter.postgres.connections import describe
from arbiter.postgres.database import BUSY, Database, Queryable, Transaction
from arbiter.store.append import Change, Plan, Write
from arbiter.store.streams import Stream, select_streams

log = logging.getLogger("arbiter")

RETRY_SECONDS = 0.1

# It waits for no disk and for no other worker, so slow commits cannot cost a worker its lease.
_RENEW = """
SET LOCAL synchronous_commit = off;
UPDATE arbiter.workers SET renewed_at = arbiter.now_ms(), gauges = %(gauges)s
WHERE id = %(id)s RETURNING id
"""
# This also removes the workers whose lease has lapsed. It waits for the disk and the standby, as a
# producer's write does, so a stall of either counts as downtime.
_RECORD_UPTIME = """
WITH beat AS (
    UPDATE arbiter.pulse SET seen_at = arbiter.now_ms(), unbroken_since = CASE
        WHEN seen_at < arbiter.now_ms() - %(break_ms)s THEN arbiter.now_ms() ELSE unbroken_since END
    WHERE only_row = (SELECT only_row FROM arbiter.pulse FOR UPDATE SKIP LOCKED) RETURNING *)
DELETE FROM arbiter.workers USING beat
WHERE id <> %(id)s AND greatest(renewed_at, unbroken_since) + lease_ms < seen_at
"""
_REGISTER = """
INSERT INTO arbiter.workers (id, host, pid, lease_ms, renewed_at, gauges)
VALUES (%(id)s, %(host)s, %(pid)s, %(lease_ms)s, arbiter.now_ms(), %(gauges)s)
ON CONFLICT DO NOTHING
"""
# Against `seen_at`, not the clock, since the time after it may turn out to be an outage.
_LAPSED = """
worker_id IS NULL AND lease_seconds IS NOT NULL AND (
    SELECT greatest(s.updated_at, unbroken_since) + s.lease_seconds * 1000 < seen_at
    FROM arbiter.pulse)
"""


class WorkerLease:
    """This process's row in `workers`, which shows the others that it lives."""

    def __init__(
        self, db: Database, seconds: float, gauges: Callable[[], Mapping[str, float]] = dict
    ) -> None:
        #: The lease's id. A lost lease gets a new one, and what the old id owned is not ours.
        self.id = secrets.token_hex(8)
        self.interval = min(1.0, seconds / 5)
        self._db, self._seconds, self._gauges = db, seconds, gauges
        self._mutex = FairSemaphore()
        self._renewed_at = -math.inf
        #: Called after each renewal, with the lease's id.
        self.on_renewal: Callable[[str], None] = lambda lease_id: None

    def acquire(self) -> None:
        """Take a lease, and end those of the processes on this host that are provably dead."""
        host = _host()
        neighbours = self._db.query("SELECT id, pid FROM arbiter.workers WHERE host = %s", [host])
        if dead := [worker_id for worker_id, pid in neighbours if not process_lives(pid)]:
            self._db.query("DELETE FROM arbiter.workers WHERE id = ANY(%s)", [dead])
        self._db.query(f"{_REGISTER};{_RECORD_UPTIME}", self._row(self.id))

    def keep(self, stopped: threading.Event) -> None:
        """Renew until stopped. A failure is tried again at once: the lease is running out."""
        failing = False
        while not stopped.wait(RETRY_SECONDS if failing else self.interval):
            try:
                self.renew()
            except Exception as error:
                if not failing:
                    log.warning("The database is away: %s", describe(error.__cause__ or error))
                failing = True
            else:
                if failing:
                    log.warning("The database is back")
                failing = False

    def renew(self) -> None:
        """Renew this lease, then end those of the workers who have not renewed theirs."""
        with self._mutex.hold(self._seconds, BUSY):
            began = time.monotonic()
            if not self._db.query(_RENEW, self._row(self.id)):
                log.warning("This worker lost its lease, and its runs with it; it takes a new one")
                new_id = secrets.token_hex(8)
                self._db.query(_REGISTER, self._row(new_id))
                self.id = new_id
            self._renewed_at = began
            self.on_renewal(self.id)
            self._db.query(_RECORD_UPTIME, self._row(self.id))

    def fresh_id(self) -> str:
        """Return the lease's id for a new run, renewing first if it may have lapsed in a freeze."""
        if time.monotonic() - self._renewed_at > self._seconds / 2:
            self.renew()
        return self.id

    def release(self) -> None:
        self._db.query("DELETE FROM arbiter.workers WHERE id = %s", [self.id])

    def _row(self, worker_id: str) -> dict[str, object]:
        return {
            "id": worker_id,
            "host": _host(),
            "pid": os.getpid(),
            "lease_ms": int(self._seconds * 1000),
            "break_ms": int(self.interval * 2500),
            "gauges": json.dumps(self._gauges()),
        }


def lapsed_streams(db: Queryable, kind: str) -> list[Stream]:
    """List some streams of a kind whose outside producer has let its lease lapse."""
    return select_streams(db, f"kind = %s AND {_LAPSED} LIMIT 100", [kind])


def end_lapsed(db: Queryable, kind: str, end_plan: Plan, commit: Callable[[Write], object]) -> bool:
    """End some streams whose producer's lease has lapsed, and say whether there were any."""

    def plan(tx: Transaction, stream: Stream) -> Change:
        # Asked again under the lock: the producer may be back, or another worker was first.
        if not select_streams(tx, f"id = %s AND {_LAPSED}", [stream.id]):
            raise Conflict("the lease has not lapsed")
        return end_plan(tx, stream)

    found = lapsed_streams(db, kind)
    for stream in found:
        with suppress(Conflict):
            commit(Write(stream.ref, plan))
            log.warning("Ended the %s %s, whose owner is gone", kind, stream.ref.name)
    return bool(found)


def process_lives(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return psutil.pid_exists(pid)  # It may only be hidden from us.


def _host() -> str | None:
    """Name the space in which a pid means one process: this boot and this pid namespace."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None
