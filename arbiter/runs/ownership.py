"""Who executes a run. One with no owner is *waiting*, for any process that has its agent.

Each claim raises the run's attempt. Every append, ending and release names its attempt under the
stream's lock, so an owner that was frozen and has been replaced can do nothing when it wakes.

The stream's `worker_id` is the owner's lease only if the run ends with that lease. A waiting run,
and a resumable one, name a row of `workers` that never lapses, and keep their owner among their
attributes. So every server, of this release or of the first, leaves them alone when a lease ends.
"""

from arbiter.errors import Conflict
from arbiter.postgres.database import Queryable, Transaction
from arbiter.store.streams import Stream, select_streams

KIND = "request"
WAITING, RESUMABLE = "waiting", "resumable"
CLAIM_SECONDS = 60
MAX_CRASHES = 3

_OWNER = f"CASE WHEN worker_id = '{RESUMABLE}' THEN attributes::json ->> 'owner' ELSE worker_id END"
_NEVER_LAPSES = """INSERT INTO arbiter.workers (id, pid, lease_ms, renewed_at, gauges)
                   VALUES (%s, 0, 1e18, 0, '{}') ON CONFLICT DO NOTHING"""

#: Conditions on a stream `s`. The wait for a claim counts uptime only, as a lease does.
OWNER_IS_GONE = f"""worker_id = '{RESUMABLE}'
                    AND NOT EXISTS (SELECT FROM arbiter.workers w WHERE w.id = {_OWNER})"""
UNCLAIMED = f"""worker_id = '{WAITING}' AND (
    SELECT greatest(s.updated_at, unbroken_since) + {CLAIM_SECONDS * 1000} < seen_at
    FROM arbiter.pulse)"""


def attempt_of(stream: Stream) -> int:
    """0 before the first claim."""
    return int(stream.details.get("attempt", 0))


def claimed(tx: Transaction, stream: Stream, owner: str, resumable: bool) -> Stream:
    if resumable:
        tx.defer(_NEVER_LAPSES, [RESUMABLE])
    stream = stream._replace(worker_id=RESUMABLE if resumable else owner)
    return stream.with_details(owner=owner, attempt=attempt_of(stream) + 1)


def waiting(tx: Transaction, stream: Stream) -> Stream:
    tx.defer(_NEVER_LAPSES, [WAITING])
    return stream._replace(worker_id=WAITING).with_details(owner=None)


def require_attempt(stream: Stream, attempt: int) -> Stream:
    if stream.worker_id == WAITING or attempt_of(stream) != attempt:
        raise Conflict("the request has passed to another worker")
    return stream


def attempts_owned_by(db: Queryable, owner: str) -> dict[tuple[str, str], int]:
    """By tenant and request id."""
    sql = f"""SELECT tenant, name, (attributes::json ->> 'attempt')::int FROM arbiter.streams
              WHERE kind = '{KIND}' AND worker_id IN (%(owner)s, '{RESUMABLE}')
                AND {_OWNER} = %(owner)s"""
    return {(tenant, name): attempt for tenant, name, attempt in db.query(sql, {"owner": owner})}


def waiting_runs(db: Queryable, agents: list[str]) -> list[Stream]:
    """Oldest first."""
    condition = f"""kind = '{KIND}' AND worker_id = '{WAITING}' AND
                    CASE WHEN closed_at IS NULL THEN attributes::json ->> 'agent' END = ANY(%s)"""
    return sorted(select_streams(db, condition, [agents]), key=lambda stream: stream.id)


def lock_waiting(tx: Transaction, streams: list[Stream]) -> list[Stream]:
    """Those that still wait, and that no other process is claiming."""
    condition = f"id = ANY(%s) AND worker_id = '{WAITING}' FOR NO KEY UPDATE SKIP LOCKED"
    return select_streams(tx, condition, [[stream.id for stream in streams]])


def count_waiting(db: Queryable) -> int:
    sql = f"SELECT count(*) FROM arbiter.streams WHERE kind = '{KIND}' AND worker_id = '{WAITING}'"
    return int(db.query(sql)[0][0])
