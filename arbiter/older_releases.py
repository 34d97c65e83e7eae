"""All that knows of older releases: taking over their runs, and sharing a database with them.

Those releases have no `runs` table. They keep a run's owner in its stream's `worker_id`: a lease,
or `waiting` for a queued run, or `resumable` for one whose owner is among its attributes. They fail
a run whose `worker_id` names no row of `workers`, and let producers write to one that has none.

So each run of ours names a placeholder there, whose row every process of this release renews. Once
only old servers are left it lapses, and they fail the runs that they cannot execute.
"""

import logging
from contextlib import suppress
from functools import partial

from arbiter.errors import Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runs import table
from arbiter.runs.executor import Executor
from arbiter.runs.handover import CRASHED, MAX_CRASHES, announce_queued
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import INTERRUPTED, KIND, Ending, end_plan
from arbiter.runs.table import CLAIM_SECONDS, RunRow
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write
from arbiter.store.streams import Stream, select_streams

log = logging.getLogger("arbiter")

#: It sorts after every older `worker_id`, so the index finds those without passing over ours.
PLACEHOLDER = "z-see-the-runs-table"
RENEW_SECONDS = 10
_WAITING, _RESUMABLE = "waiting", "resumable"

_ENSURE = """INSERT INTO arbiter.workers (id, pid, lease_ms, renewed_at, gauges)
             VALUES (%s, 0, %s, arbiter.now_ms(), '{}') ON CONFLICT (id) DO """
_OURS = (PLACEHOLDER, CLAIM_SECONDS * 1000)
# An old run that is ours to deal with. One that waits stays with the old workers, unless this
# process can execute it or nobody has claimed it in time.
_NEEDS_US = f"""
kind = '{KIND}' AND worker_id < 'z' AND CASE WHEN worker_id = '{_WAITING}'
    THEN attributes::json ->> 'agent' = ANY(%(agents)s::text[]) OR (
        SELECT greatest(s.updated_at, unbroken_since) + {CLAIM_SECONDS * 1000} < seen_at
        FROM arbiter.pulse)
    ELSE NOT EXISTS (SELECT FROM arbiter.workers w WHERE w.id = CASE
        WHEN s.worker_id = '{_RESUMABLE}' THEN s.attributes::json ->> 'owner' ELSE s.worker_id END)
    END
"""
_FINISH_ROWS = f"""
UPDATE arbiter.runs SET state = 'ended', owner = NULL WHERE stream_id = ANY(ARRAY(
    SELECT stream_id FROM arbiter.runs WHERE stream_id = ANY(ARRAY(
        SELECT stream_id FROM (
            SELECT stream_id FROM arbiter.runs WHERE state = 'running'
            UNION ALL SELECT r.stream_id {table.QUEUE_HEADS}) AS open
        WHERE (SELECT closed_at FROM arbiter.streams WHERE id = open.stream_id) IS NOT NULL))
    FOR NO KEY UPDATE SKIP LOCKED))
"""


class OlderReleases(Service):
    """Hides our runs from old servers' sweeps, and takes over the runs that those leave."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs = runtime.service(Runs)
        self._runs.on_open.append(self._mark_as_ours)

    def start(self) -> None:
        self._renew_placeholder()
        with suppress(Unavailable):
            while self._sweep():
                pass
        self.runtime.jobs.every(RENEW_SECONDS, self._renew_placeholder)
        self.runtime.jobs.every(1, self._sweep)

    def _renew_placeholder(self) -> None:
        self.runtime.db.query(_ENSURE + "UPDATE SET renewed_at = excluded.renewed_at", _OURS)

    def _mark_as_ours(self, tx: Transaction, stream: Stream) -> Stream:
        if not self.runtime.started:  # A script queues runs, and renews nothing.
            tx.defer(_ENSURE + "NOTHING", _OURS)
        return stream._replace(worker_id=PLACEHOLDER)

    def _sweep(self) -> bool:
        """Finish the rows of runs that an old server has ended, and deal with some old runs."""
        self.runtime.db.query(_FINISH_ROWS)
        executes = self.runtime.service(Executor).takes_runs
        agents = {"agents": list(self.runtime.installation.agents) if executes else []}
        if found := select_streams(self.runtime.db, f"{_NEEDS_US} LIMIT 100", agents):
            with self.runtime.db.transaction() as tx:
                self._runs.write(tx, *(Write(s.ref, partial(self._plan, s)) for s in found))
                announce_queued(self.runtime.log, tx)
        return bool(found)

    def _plan(self, found: Stream, tx: Transaction, stream: Stream) -> Change:
        """Queue a waiting run in our table. Treat one whose owner is gone as its release would."""
        details, ref = stream.details, stream.ref
        if (stream.worker_id, stream.attributes) != (found.worker_id, found.attributes):
            return Change(stream)  # Another server was first.
        attempt, crashes = details.get("attempt", 0), details.get("crashes", 0)
        if stream.worker_id == _WAITING:
            place = (ref.tenant, ref.name, stream.id, details["agent"], stream.updated_at)
            table.save(tx, RunRow(*place, attempt, crashes), None)
            return Change(self._mark_as_ours(tx, stream))
        log.warning("The request %s has lost its owner, of an older release", ref.name)
        if stream.worker_id == _RESUMABLE and crashes + 1 < MAX_CRASHES:
            tx.defer(_ENSURE + "NOTHING", (_WAITING, 10**18))
            stream = stream.with_details(owner=None, crashes=crashes + 1)
            return Change(stream._replace(worker_id=_WAITING))
        error = CRASHED.format(crashes + 1) if stream.worker_id == _RESUMABLE else INTERRUPTED
        return end_plan(self.runtime.log, Ending(error), tx, stream)
