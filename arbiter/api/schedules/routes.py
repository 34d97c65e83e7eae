"""The routes for schedules, their runs, and notifications."""

from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from flask import Response

from arbiter.access.keys import Scope
from arbiter.api.schedules import schemas
from arbiter.api.schedules.frames import NotificationFrames
from arbiter.api.schedules.schemas import NumberedListQuery, describe_run, describe_task
from arbiter.errors import Conflict
from arbiter.live.follow import Cursor
from arbiter.postgres.rows import find_row, list_rows, select_group
from arbiter.schedules.history import list_firings
from arbiter.schedules.models import ScheduledRun, ScheduledTask
from arbiter.schedules.notifications import notifications_ref
from arbiter.schedules.phrases import read_phrase
from arbiter.store.idempotency import create_once
from arbiter.store.streams import load_stream
from arbiter.web.answers import answers, json_answer, no_content, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import idempotency
from arbiter.web.current import current_runtime
from arbiter.web.errors import ErrorShape
from arbiter.web.inputs import body, errors_located_in, query
from arbiter.web.sse import last_event_id, sse_response

blueprint = Api("schedules", ErrorShape.MESSAGE)


@blueprint.get("/v1/notifications/stream")
@requires(Scope.EVENTS_READ, public=True)
@query(schemas.FollowNotificationsQuery)
@streams
def follow_notifications(last: int) -> Response:
    """Follow the starts and ends of scheduled runs, after replaying the last few if asked."""
    stream = load_stream(current_runtime().db, notifications_ref(current_tenant()))
    frames = NotificationFrames(stream, last_event_id(), last)
    return sse_response(frames, Cursor(stream, frames.after))


@blueprint.post("/v1/schedules")
@requires(Scope.AGENTS_RUN)
@body(schemas.NewSchedule)
@answers(201, schemas.CreatedSchedule)
def create_schedule(schedule: str, message: str, agent: str, timezone: str) -> Response:
    """Have an agent run at a time, or again and again."""

    def create() -> dict[str, Any]:
        with errors_located_in("body"):
            timing = read_phrase(schedule, ZoneInfo(timezone), tx.now())
        task = ScheduledTask(
            tenant=current_tenant(),
            agent_id=agent,
            message=message,
            phrase=schedule,
            timezone=timezone,
            normalized=timing.normalized,
            interval_seconds=timing.interval_seconds,
            cron=timing.cron,
            next_fire_at=timing.first,
        )
        tx.orm.add(task)
        tx.orm.flush()
        return {"scheduled_task": describe_task(task), "normalized": timing.normalized}

    with current_runtime().db.transaction() as tx:
        created = create_once(tx, idempotency(), create)
    return json_answer(created, 201)


@blueprint.get("/v1/schedules")
@requires(Scope.EVENTS_READ)
@query(NumberedListQuery)
@answers(200, schemas.ScheduleList)
def list_schedules(limit: int, before: int | None) -> Response:
    """List schedules, newest first."""
    mine = select_group(ScheduledTask.tenant, current_tenant())
    tasks, has_more = list_rows(current_runtime().db, mine, ScheduledTask.id, before, limit)
    return json_answer({"scheduled_tasks": list(map(describe_task, tasks)), "has_more": has_more})


@blueprint.get("/v1/schedules/<int:task_id>")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.OneSchedule)
def get_schedule(task_id: int) -> Response:
    """Describe a schedule."""
    with current_runtime().db.transaction() as tx:
        task = find_row(tx, ScheduledTask, current_tenant(), task_id)
    return json_answer({"scheduled_task": describe_task(task)})


@blueprint.patch("/v1/schedules/<int:task_id>")
@requires(Scope.AGENTS_RUN)
@body(schemas.ScheduleChange)
@answers(200, schemas.OneSchedule)
def change_schedule(task_id: int, status: str) -> Response:
    """Pause or resume a schedule. One that recurs resumes at its next time."""
    with current_runtime().db.transaction() as tx:
        task = find_row(tx, ScheduledTask, current_tenant(), task_id, lock=True)
        if task.next_fire_at is None:
            raise Conflict("the schedule has completed")
        if task.status == "paused" and task.recurs and task.next_fire_at <= (now := tx.now()):
            task.next_fire_at = task.next_after(now)
        task.status = status
    return json_answer({"scheduled_task": describe_task(task)})


@blueprint.delete("/v1/schedules/<int:task_id>")
@requires(Scope.AGENTS_RUN)
@answers(204)
def delete_schedule(task_id: int) -> Response:
    """Remove a schedule. A run of it that is going finishes, and its history stays."""
    with current_runtime().db.transaction() as tx:
        tx.orm.delete(find_row(tx, ScheduledTask, current_tenant(), task_id, lock=True))
    return no_content()


@blueprint.get("/v1/schedules/<int:task_id>/runs")
@requires(Scope.EVENTS_READ)
@query(NumberedListQuery)
@answers(200, schemas.FiringList)
def list_runs_of_schedule(task_id: int, limit: int, before: int | None) -> Response:
    """List a schedule's runs, newest first."""
    with current_runtime().db.transaction() as tx:
        find_row(tx, ScheduledTask, current_tenant(), task_id)
    return _runs(limit, before, task_id)


@blueprint.get("/v1/runs")
@requires(Scope.EVENTS_READ)
@query(schemas.RunsQuery)
@answers(200, schemas.FiringList)
def list_scheduled_runs(
    limit: int, before: int | None, task_id: int | None, since: int | None
) -> Response:
    """List the scheduled runs that started or ended at `since` or later, newest first."""
    return _runs(limit, before, task_id, since)


@blueprint.get("/v1/runs/<int:run_id>")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.OneFiring)
def get_scheduled_run(run_id: int) -> Response:
    """Describe a scheduled run."""
    with current_runtime().db.transaction() as tx:
        run = find_row(tx, ScheduledRun, current_tenant(), run_id)
    return json_answer({"run": describe_run(run)})


def _runs(
    limit: int, before: int | None, task_id: int | None, since: int | None = None
) -> Response:
    moment = None if since is None else datetime.fromtimestamp(since, UTC)
    db, tenant = current_runtime().db, current_tenant()
    runs, has_more = list_firings(db, tenant, task_id, moment, before, limit)
    return json_answer({"runs": list(map(describe_run, runs)), "has_more": has_more})
