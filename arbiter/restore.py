"""Making a restored database safe for readers whose cursors are from before the restore.

A restore takes streams back in time. Their next events would get seqs that readers have seen
already, and those readers would skip them. So each stream is given a *floor*: the time of the
restore in microseconds, which is above any seq so far, even if one backup is restored twice.

- A named stream, or a feed of notices, is renumbered from the floor, and so is each that is made
  later. An older cursor then lies before its first event, and gets the dialect's notice of a gap.
- A session puts the floor into its new ids, and the outbox reads it as a time. Both then refuse
  the id of a lost event.
- A run or a log that was under way is ended, since it may have gone on or finished meanwhile.
"""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from arbiter.conversations.service import NOTICES_KIND
from arbiter.errors import Conflict
from arbiter.job_logs import writes as job_logs
from arbiter.postgres.database import Database, Transaction
from arbiter.runs import plans as runs
from arbiter.runs.checkpoints import waiting_of
from arbiter.runs.lifecycle import Runs, end_run_plan
from arbiter.runtime import Runtime
from arbiter.schedules import notifications
from arbiter.store.append import Write
from arbiter.store.streams import Stream, select_streams
from arbiter.streams import writes as named_streams

BATCH_STREAMS = 200
#: How long a statement may take under gevent, where each has a deadline. One renumbers a batch.
ANSWER_SECONDS = 86_400
RESTORED = "the database was restored while the request was under way"

_RENUMBERED_KINDS = (named_streams.KIND, notifications.KIND, NOTICES_KIND)
# A row with no pid is a placeholder, and stands for no process.
_LIVE_WORKERS = """SELECT id, renewed_at FROM arbiter.workers
                   WHERE pid <> 0 AND renewed_at + lease_ms > arbiter.now_ms() ORDER BY id"""
# In whole seconds, so that the seqs above it are easy to read. The lock waits for the transactions
# that have made a stream with the old floor.
_NEW_FLOOR = """
LOCK arbiter.streams IN SHARE MODE;
INSERT INTO arbiter.restores
SELECT (greatest(arbiter.now_ms() * 1000, max(last_seq), (SELECT max(floor) FROM arbiter.restores))
        / 1000000 + 1) * 1000000
FROM arbiter.streams RETURNING floor
"""
_RENUMBER = """
UPDATE arbiter.events e SET seq = e.seq - s.restore_floor + %(floor)s
FROM arbiter.streams s WHERE s.id = ANY(%(ids)s) AND e.stream_id = s.id;
UPDATE arbiter.streams SET first_seq = first_seq - restore_floor + %(floor)s,
                           last_seq = last_seq - restore_floor + %(floor)s,
                           purged_below = purged_below - restore_floor + %(floor)s
WHERE id = ANY(%(ids)s)
"""
_MARK = "UPDATE arbiter.streams SET restore_floor = %s WHERE id = ANY(%s)"


def mark_restored(runtime: Runtime, keep_paused: bool) -> tuple[int, Counter[str]]:
    """Give every stream a new floor. Returns that, and how many of each kind were changed.

    If it is interrupted, it can be run again. Raises Conflict while a server is running.
    """
    runtime.prepare()
    _refuse_beside_servers(runtime.db)
    changed, after = Counter[str](), 0
    batch = f"id > %s ORDER BY id LIMIT {BATCH_STREAMS}"
    with closing(Database(runtime.address, 1, runtime.log.lease_seconds, ANSWER_SECONDS)) as db:
        with _unlimited(db) as tx:
            [(floor,)] = tx.query(_NEW_FLOOR)
        while streams := select_streams(db, batch, [after]):
            after = streams[-1].id
            if due := [each for each in streams if _is_affected(each, floor, keep_paused)]:
                with _unlimited(db) as tx:
                    _raise_floor(runtime, tx, due, floor)
                changed.update(each.ref.kind for each in due)
    return floor, changed


@contextmanager
def _unlimited(db: Database) -> Iterator[Transaction]:
    """Begin a transaction with no timeouts. Postgres may still be at an interrupted run's batch."""
    with db.transaction(lock_seconds=0) as tx:
        tx.defer("SET LOCAL statement_timeout = 0")
        yield tx


def _refuse_beside_servers(db: Database) -> None:
    """Raise if a worker renews its lease. The leases that the backup holds only run out."""
    first = db.query(_LIVE_WORKERS)
    while live := db.query(_LIVE_WORKERS):
        if not set(live) <= set(first):
            raise Conflict(
                "a server or a worker is using this database. Stop them all first: "
                "a reader that stays connected would keep its old place"
            )
        time.sleep(0.2)


def _is_affected(stream: Stream, floor: int, keep_paused: bool) -> bool:
    if stream.ref.kind in (runs.KIND, job_logs.KIND):
        return stream.present and not stream.closed and not (keep_paused and waiting_of(stream))
    return stream.restore_floor < floor


def _raise_floor(runtime: Runtime, tx: Transaction, streams: list[Stream], floor: int) -> None:
    def of_kinds(*kinds: str) -> list[Stream]:
        return [each for each in streams if each.ref.kind in kinds]

    if unfinished := of_kinds(runs.KIND):
        fail = partial(end_run_plan, runs.Ending(RESTORED))
        runtime.service(Runs).write(tx, *(Write(each.ref, fail) for each in unfinished))
    if unfinished := of_kinds(job_logs.KIND):
        interrupt = partial(job_logs.end_plan, "interrupted", None)
        runtime.log.append_in(tx, *(Write(each.ref, interrupt) for each in unfinished))
    if ids := [each.id for each in of_kinds(*_RENUMBERED_KINDS)]:
        # A script may still be publishing.
        tx.defer("SELECT FROM arbiter.streams WHERE id = ANY(%s) ORDER BY key FOR UPDATE", [ids])
        tx.defer(_RENUMBER, {"ids": ids, "floor": floor})
    tx.defer(_MARK, [floor, [each.id for each in streams]])
