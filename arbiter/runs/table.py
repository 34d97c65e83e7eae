"""The statements on `runs`, the job queue of agent runs, and on `executors`, who serves it.

Three rules keep the queue sound:

- Streams are locked before rows of `runs`. A claim takes both with SKIP LOCKED, so it never waits.
- Every claim and release moves the fence in the run's stream, in the same transaction.
- While a run has an owner, only that owner appends to it, endings aside.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from arbiter.agents.agent import Agent
from arbiter.postgres.database import Queryable, Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.runs import models  # noqa: F401  It declares the tables.
from arbiter.runs.plans import run_ref
from arbiter.store.streams import StreamRef

#: A queued run fails once no process has executed its agent for this long, in uptime.
CLAIM_SECONDS = 60
PLAIN, RESUMABLE, DURABLE = "plain", "resumable", "durable"


class RunRow(NamedTuple):
    """A row of `runs`, less its state and owner. `models` describes the columns."""

    tenant: str
    request_id: str
    stream_id: int
    agent: str
    run_at: int
    attempt: int = 0
    crashes: int = 0
    max_suspects: int | None = None
    mode: str | None = None
    trace_context: str | None = None

    @property
    def ref(self) -> StreamRef:
        return run_ref(self.tenant, self.request_id)


_COLUMNS = ", ".join(f"r.{name}" for name in RunRow._fields)
_CHANGING = ("state", "owner", "attempt", "crashes", "max_suspects", "mode")
_SAVE = Prepared(
    "save_run",
    f"""INSERT INTO arbiter.runs (state, owner, {", ".join(RunRow._fields)})
        VALUES ({", ".join(["%s"] * (len(RunRow._fields) + 2))}) ON CONFLICT (stream_id)
        DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in _CHANGING)}""",
)
_END = Prepared(
    "end_runs", "UPDATE arbiter.runs SET state = 'ended', owner = NULL WHERE stream_id = ANY(%s)"
)
_OFFERS = "json_to_recordset(%(offers)s) AS e (agent text, tenants text[], resumes boolean)"
# Whether executor `e` can take run `r`. One that cannot resume would repeat what readers have.
_SERVES = """r.agent = e.agent AND (e.tenants IS NULL OR r.tenant = ANY(e.tenants))
             AND (e.resumes OR r.attempt = 0)"""
# It reads the head of each agent's queue, so its cost does not depend on the queue's length.
_CLAIMABLE = f"""
SELECT head.* FROM {_OFFERS}, LATERAL (
    SELECT {_COLUMNS} FROM arbiter.runs r, LATERAL (
        SELECT FROM arbiter.streams WHERE id = r.stream_id AND closed_at IS NULL {{lock}}) AS s
    WHERE r.state = 'queued' AND {_SERVES}
      AND (r.max_suspects IS NULL OR r.max_suspects > %(suspects)s)
    ORDER BY r.run_at LIMIT %(count)s {{lock_run}}) AS head
"""
_ANY_CLAIMABLE = _CLAIMABLE.format(lock="", lock_run="") + "LIMIT 1"
_LOCK_CLAIMABLE = _CLAIMABLE.format(
    lock="FOR NO KEY UPDATE SKIP LOCKED", lock_run="FOR NO KEY UPDATE OF r SKIP LOCKED"
)
#: SQL, from FROM onward, for the oldest hundred queued runs `r` of every agent that has any.
QUEUE_HEADS = """
FROM (WITH RECURSIVE queue AS (
          SELECT min(agent) AS agent FROM arbiter.runs WHERE state = 'queued'
          UNION ALL
          SELECT (SELECT min(agent) FROM arbiter.runs
                  WHERE state = 'queued' AND agent > queue.agent)
          FROM queue WHERE agent IS NOT NULL)
      SELECT agent FROM queue) AS queue,
LATERAL (SELECT * FROM arbiter.runs WHERE state = 'queued' AND agent = queue.agent
         ORDER BY run_at LIMIT 100) AS r
"""
_GAUGES = f"""
SELECT (SELECT count(*) FROM arbiter.runs WHERE state = 'queued'),
       (SELECT count(*) FROM arbiter.runs WHERE state = 'paused'),
       arbiter.now_ms() - (SELECT min(r.run_at) {QUEUE_HEADS})
"""
# As with a lease, only time in which the database was up counts.
_LONG_AGO = f"""(SELECT greatest({{}}, unbroken_since) + {CLAIM_SECONDS * 1000} < seen_at
                 FROM arbiter.pulse)"""
_UNSERVED = f"""
SELECT {_COLUMNS} {QUEUE_HEADS}
WHERE {_LONG_AGO.format("r.run_at")}
  AND NOT EXISTS (SELECT FROM arbiter.executors e WHERE {_SERVES})
"""
_REGISTER = f"""
INSERT INTO arbiter.executors SELECT agent, %(worker)s, tenants, resumes FROM {_OFFERS}
ON CONFLICT (agent, worker_id) DO UPDATE SET tenants = excluded.tenants, resumes = excluded.resumes
"""
_FORGET_EXECUTORS = f"""
UPDATE arbiter.executors SET gone_at = arbiter.now_ms() WHERE ctid = ANY(ARRAY(
    SELECT ctid FROM arbiter.executors e
    WHERE gone_at IS NULL AND NOT EXISTS (SELECT FROM arbiter.workers WHERE id = e.worker_id)
    FOR UPDATE SKIP LOCKED));
DELETE FROM arbiter.executors WHERE ctid = ANY(ARRAY(
    SELECT ctid FROM arbiter.executors WHERE gone_at IS NOT NULL AND {_LONG_AGO.format("gone_at")}
    FOR UPDATE SKIP LOCKED))
"""


def save(tx: Transaction, row: RunRow, owner: str | None) -> None:
    """Store a run as running under an owner, or with None as queued. Lock its stream first."""
    tx.defer(_SAVE, ["running" if owner else "queued", owner, *row])


def mark_ended(tx: Transaction, stream_ids: list[int]) -> None:
    tx.defer(_END, [stream_ids])


def mark_paused(tx: Transaction, stream_id: int, wake_at: int | None) -> None:
    sql = """UPDATE arbiter.runs SET state = 'paused', owner = NULL, wake_at = %s
             WHERE stream_id = %s"""
    tx.defer(sql, [wake_at, stream_id])


def mark_woken(tx: Transaction, stream_id: int) -> None:
    sql = "UPDATE arbiter.runs SET state = 'queued', run_at = arbiter.now_ms() WHERE stream_id = %s"
    tx.defer(sql, [stream_id])


def forgive_crashes(tx: Transaction, stream_id: int) -> None:
    sql = "UPDATE arbiter.runs SET crashes = 0, max_suspects = NULL WHERE stream_id = %s"
    tx.defer(sql, [stream_id])


def set_user(tx: Transaction, stream_id: int, user_key: str | None) -> None:
    tx.defer("UPDATE arbiter.runs SET user_key = %s WHERE stream_id = %s", [user_key, stream_id])


def of_user(db: Queryable, user_key: str) -> list[RunRow]:
    """List some of a user's runs."""
    return _rows(
        db, f"SELECT {_COLUMNS} FROM arbiter.runs r WHERE user_key = %s LIMIT 100", [user_key]
    )


def due_to_wake(db: Queryable) -> list[RunRow]:
    """List some paused runs whose questions have expired."""
    sql = f"""SELECT {_COLUMNS} FROM arbiter.runs r
              WHERE state = 'paused' AND wake_at <= (SELECT arbiter.now_ms())
              ORDER BY wake_at LIMIT 100"""
    return _rows(db, sql)


def offers_of(agents: Mapping[str, Agent]) -> str:
    """Describe, as JSON for the statements here, which runs a process's agents can take."""
    return json.dumps(
        [
            {
                "agent": name,
                "tenants": None if agent.tenants is None else sorted(agent.tenants),
                "resumes": agent.resumable or agent.durable,
            }
            for name, agent in list(agents.items())
        ]
    )


def any_claimable(db: Queryable, offers: str, suspects: int) -> bool:
    """Whether `lock_claimable` may find a run. It takes no lock, so an idle worker asks this."""
    return bool(db.query(_ANY_CLAIMABLE, {"offers": offers, "suspects": suspects, "count": 1}))


def lock_claimable(tx: Transaction, offers: str, suspects: int, count: int) -> list[RunRow]:
    """Lock and return the oldest queued runs that the offered agents can take.

    A suspect is among them only if it may share a worker with so many other `suspects`.
    """
    rows = _rows(tx, _LOCK_CLAIMABLE, {"offers": offers, "suspects": suspects, "count": count})
    return sorted(rows, key=lambda row: row.run_at)[:count]


def owned_by(db: Queryable, owner: str) -> list[RunRow]:
    sql = f"SELECT {_COLUMNS} FROM arbiter.runs r WHERE state = 'running' AND owner = %s"
    return _rows(db, sql, [owner])


def dead_owners(db: Queryable) -> list[str]:
    """List the leases that have lapsed while they own runs."""
    sql = """SELECT DISTINCT owner FROM arbiter.runs r WHERE state = 'running'
             AND NOT EXISTS (SELECT FROM arbiter.workers WHERE id = r.owner)"""
    return [owner for (owner,) in db.query(sql)]


def unserved(db: Queryable) -> list[RunRow]:
    """List queued runs whose agent no process has executed for `CLAIM_SECONDS`."""
    return _rows(db, f"{_FORGET_EXECUTORS};{_UNSERVED}")


def queue_gauges(db: Queryable) -> dict[str, float]:
    """Count the queued and the paused runs, and say for how long the oldest has been queued."""
    [(queued, paused, oldest_ms)] = db.query(_GAUGES)
    oldest = max(0, oldest_ms or 0) / 1000
    return {"waiting_runs": queued, "paused_runs": paused, "oldest_waiting_run_seconds": oldest}


def register_executor(db: Queryable, worker_id: str, offers: str) -> None:
    """Record that a worker executes the offered agents, so that their queued runs wait for it."""
    db.query(_REGISTER, {"worker": worker_id, "offers": offers})


def _rows(
    db: Queryable, sql: str, params: Sequence[Any] | Mapping[str, Any] | None = None
) -> list[RunRow]:
    return [RunRow(*row) for row in db.query(sql, params)]
