"""Firing what is due. Every worker does this, and a row lock gives each firing to one of them."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial

from sqlalchemy import func, select

from arbiter.agents.agent import Agent, Run
from arbiter.agents.registry import find_agent
from arbiter.errors import AgentFailed, NotFound, OverLimit
from arbiter.formats.decoding import cut
from arbiter.postgres.database import Transaction
from arbiter.runs.executor import Executor
from arbiter.runs.inputs import make_input
from arbiter.runs.launcher import Launcher
from arbiter.runs.lifecycle import Outcome, Runs
from arbiter.runtime import Runtime, Service
from arbiter.schedules.models import ScheduledRun, ScheduledTask
from arbiter.schedules.notifications import notification_write

POLL_SECONDS = 0.25
CLAIM_TASKS = 25
SUMMARY_BYTES = 4096
#: How long a worker leaves a firing whose agent it lacks to any worker that has it.
LEFT_TO_OTHERS = timedelta(seconds=2)

_ANY_DUE = """SELECT 1 FROM arbiter.scheduled_tasks
              WHERE status = 'active' AND NOT running AND next_fire_at <= now() LIMIT 1"""


class Scheduler(Service):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._executor = runtime.service(Executor)
        runtime.service(Runs).on_end.append(self._record_end)

    def start(self) -> None:
        self.runtime.jobs.every(POLL_SECONDS, self._fire_due)

    def _fire_due(self) -> bool:
        room = min(self._executor.room, CLAIM_TASKS)
        if room <= 0 or not self.runtime.db.query(_ANY_DUE):
            return False
        has_agent = ScheduledTask.agent_id.in_(list(self.runtime.installation.agents))
        claim = (
            select(ScheduledTask)
            .where(ScheduledTask.status == "active", ~ScheduledTask.running)
            .where(ScheduledTask.next_fire_at <= func.now())
            .where(has_agent | (ScheduledTask.next_fire_at <= func.now() - LEFT_TO_OTHERS))
            .order_by(ScheduledTask.next_fire_at)
            .limit(room)
            .with_for_update(skip_locked=True)
        )
        try:
            with self._executor.launching() as launcher:
                tx = launcher.tx
                now, tasks = tx.now(), tx.orm.scalars(claim).all()
                runs = [self._fire(launcher, task, now) for task in tasks]
                tx.orm.add_all(runs)
                tx.orm.flush()
                for task, run in zip(tasks, runs, strict=True):
                    task.last_run_id = run.id
                self.runtime.log.append_in(tx, *map(notification_write, runs))
        except OverLimit:  # A request took the room meanwhile. The claim is rolled back.
            return False
        return bool(tasks)

    def _fire(self, launcher: Launcher, task: ScheduledTask, now: datetime) -> ScheduledRun:
        try:
            agent = find_agent(self.runtime.installation.agents, task.agent_id, task.tenant)
        except NotFound as missing:
            agent = Agent(partial(_fail, f"{missing}; the schedule is paused"))
            task.status = "paused"
        else:
            task.next_fire_at = task.next_after(now)
            task.status = "active" if task.next_fire_at else "completed"
        task.running, task.last_run_at = True, now
        task.run_count += 1
        return ScheduledRun(
            tenant=task.tenant,
            task_id=task.id,
            agent_id=task.agent_id,
            request_id=launcher.open(
                task.tenant, task.agent_id, agent, make_input(task.message)
            ).ref.name,
            started_at=now,
        )

    def _record_end(self, tx: Transaction, outcome: Outcome) -> None:
        """However a run ends, its history and its notification commit with that ending."""
        run = tx.orm.scalar(select(ScheduledRun).filter_by(request_id=outcome.ref.name))
        if run is None:
            return
        run.completed_at = tx.now()
        if outcome.ok:
            run.status, run.result_summary = "succeeded", cut(outcome.content, SUMMARY_BYTES)
        else:
            run.status, run.error_message = "failed", outcome.error
        if task := tx.orm.get(ScheduledTask, run.task_id, with_for_update=True):
            task.running = False
        self.runtime.log.append_in(tx, notification_write(run))


def _fail(reason: str, _run: Run) -> Iterator[str]:
    raise AgentFailed(reason)
