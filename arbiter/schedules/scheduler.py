"""Firing the schedules that are due. A firing only queues a run, which any process may claim."""

from datetime import datetime, timedelta

from sqlalchemy import select

from arbiter.formats.decoding import cut
from arbiter.postgres.database import Transaction
from arbiter.runs.executor import Executor
from arbiter.runs.inputs import make_input
from arbiter.runs.launcher import queue_run
from arbiter.runs.lifecycle import Outcome, Runs
from arbiter.runs.plans import Ending, end_write, run_ref
from arbiter.runtime import Runtime, Service
from arbiter.schedules.models import ScheduledRun, ScheduledTask
from arbiter.schedules.notifications import notification_write

POLL_SECONDS = 0.25
#: How many schedules one transaction fires.
FIRE_TASKS = 25
SUMMARY_BYTES = 4096
#: How long a due schedule whose agent no process has waits for one to start, before it is paused.
MISSING_AGENT_GRACE = timedelta(seconds=2)

_DUE = """
SELECT id, served FROM arbiter.scheduled_tasks task, LATERAL (
    SELECT EXISTS (SELECT FROM arbiter.executors WHERE agent = task.agent_id
                   AND (tenants IS NULL OR task.tenant = ANY(tenants))) AS served) AS agent
WHERE status = 'active' AND NOT running AND next_fire_at <= now()
  AND (served OR next_fire_at <= now() - %s)
ORDER BY next_fire_at LIMIT %s
"""


class Scheduler(Service):
    """Fires due schedules, and records how each firing's run ends.

    Every process that executes agents does this, and a row lock gives each firing to one of them.
    """

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs, self._executor = runtime.service(Runs), runtime.service(Executor)
        self._runs.on_end.append(self._record_ends)

    def start(self) -> None:
        self.runtime.jobs.every(POLL_SECONDS, self._fire_due)

    def _fire_due(self) -> bool:
        db, log = self.runtime.db, self.runtime.log
        if not self._executor.takes_runs or not db.query(_DUE, [MISSING_AGENT_GRACE, 1]):
            return False
        with db.transaction() as tx:
            locking = f"{_DUE} FOR UPDATE OF task SKIP LOCKED"
            served = dict(tx.query(locking, [MISSING_AGENT_GRACE, FIRE_TASKS]))
            due = select(ScheduledTask).where(ScheduledTask.id.in_(served))
            now, tasks = tx.now(), tx.orm.scalars(due).all()
            firings = [self._fire(tx, task, now, served[task.id]) for task in tasks]
            tx.orm.add_all(firings)
            tx.orm.flush()
            log.append_in(tx, *map(notification_write, firings))
            for task, firing in zip(tasks, firings, strict=True):
                task.last_run_id = firing.id
                if not served[task.id]:
                    ending = Ending(f"agent {task.agent_id!r} not found; the schedule is paused")
                    ref = run_ref(task.tenant, firing.request_id)
                    self._runs.write(tx, end_write(log, ref, ending))
        return bool(tasks)

    def _fire(
        self, tx: Transaction, task: ScheduledTask, now: datetime, served: bool
    ) -> ScheduledRun:
        if served:
            task.next_fire_at = task.next_after(now)
            task.status = "active" if task.next_fire_at else "completed"
        else:
            task.status = "paused"
        task.running, task.last_run_at = True, now
        task.run_count += 1
        stream = queue_run(
            self._runs, tx, task.agent_id, run_ref(task.tenant), make_input(task.message)
        )
        return ScheduledRun(
            tenant=task.tenant,
            task_id=task.id,
            agent_id=task.agent_id,
            request_id=stream.ref.name,
            started_at=now,
        )

    def _record_ends(self, tx: Transaction, outcomes: list[Outcome]) -> None:
        """Write the history and the notification of each scheduled run, along with its ending."""
        by_request = {
            o.stream.ref.name: o for o in outcomes if "never_queued" not in o.stream.details
        }
        sql = "SELECT id FROM arbiter.scheduled_runs WHERE request_id = ANY(%s)"
        if not (by_request and (ids := [row[0] for row in tx.query(sql, [list(by_request)])])):
            return  # Most runs are not scheduled, and the ORM would cost each a millisecond.
        firings = tx.orm.scalars(select(ScheduledRun).where(ScheduledRun.id.in_(ids))).all()
        for firing in firings:
            outcome, firing.completed_at = by_request[firing.request_id], tx.now()
            if outcome.ok:
                firing.status = "succeeded"
                firing.result_summary = cut(outcome.content, SUMMARY_BYTES)
            else:
                firing.status, firing.error_message = "failed", outcome.error
            if task := tx.orm.get(ScheduledTask, firing.task_id, with_for_update=True):
                task.running = False
        self.runtime.log.append_in(tx, *map(notification_write, firings))
