"""Request and response schemas of the schedule routes."""

from typing import Any

from marshmallow import Schema, ValidationError, fields, pre_load, validate

from arbiter.agents.agent import AGENT_NAME
from arbiter.formats.times import epoch
from arbiter.schedules.models import ScheduledRun, ScheduledTask
from arbiter.schedules.zones import zone_name
from arbiter.web.schemas import ListQuery, Pattern, object_of, whole

CATCH_UP_RUNS = 200
_YEAR_9999 = 253_402_214_400


class _Zone(fields.String):
    """A field that takes a time zone's name in any letter case, and gives its proper spelling."""

    def _deserialize(self, value: Any, *args: Any, **kwargs: Any) -> str:
        if name := zone_name(super()._deserialize(value, *args, **kwargs)):
            return name
        raise ValidationError("Must be a time zone like UTC or Europe/Berlin.")


class NewSchedule(Schema):
    """The body that creates a schedule."""

    schedule = fields.String(required=True, validate=validate.Length(max=500))
    message = fields.String(required=True)
    agent = fields.String(load_default="index", validate=Pattern(AGENT_NAME))
    timezone = _Zone(load_default="UTC")


class ScheduleChange(Schema):
    """The body that pauses or resumes a schedule."""

    status = fields.String(required=True, validate=validate.OneOf(["active", "paused"]))


class FollowNotificationsQuery(Schema):
    """The query for following notifications: how many of the newest to replay."""

    last = whole(load_default=0)


class NumberedListQuery(ListQuery):
    """The query for a page of rows whose ids are integers."""

    before = whole(load_default=None)  # type: ignore[assignment]


class RunsQuery(NumberedListQuery):
    """The query for a page of scheduled runs, filtered by schedule or by time."""

    since = whole(0, _YEAR_9999, load_default=None)
    task_id = whole(load_default=None)

    @pre_load
    def _default_to_a_full_page(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        """Default `limit` to its maximum when `since` is given.

        The contract has no paging, so a client that catches up with `since` asks only once.
        """
        return {"limit": CATCH_UP_RUNS} | given if "since" in given else given


Schedule = object_of(
    "ScheduledTask",
    id=int,
    agent_id=str,
    message=str,
    schedule_phrase=str,
    schedule_kind=str,
    timezone=str,
    normalized=str,
    next_fire_at=int,
    status=str,
    run_count=int,
    last_run_at=int,
    last_run_id=int,
)
Firing = object_of(
    "ScheduledRun",
    id=int,
    task_id=int,
    status=str,
    started_at=int,
    completed_at=int,
    request_id=str,
    result_summary=str,
    error_message=str,
)
CreatedSchedule = object_of("CreatedSchedule", scheduled_task=Schedule, normalized=str)
OneSchedule = object_of("OneSchedule", scheduled_task=Schedule)
ScheduleList = object_of("ScheduleList", scheduled_tasks=[Schedule], has_more=bool)
OneFiring = object_of("OneScheduledRun", run=Firing)
FiringList = object_of("ScheduledRunList", runs=[Firing], has_more=bool)


def describe_task(task: ScheduledTask) -> dict[str, Any]:
    return {
        "id": task.id,
        "agent_id": task.agent_id,
        "message": task.message,
        "schedule_phrase": task.phrase,
        "schedule_kind": "recurring" if task.recurs else "once",
        "timezone": task.timezone,
        "normalized": task.normalized or _rule_of(task),
        "next_fire_at": epoch(task.next_fire_at),
        "status": task.status,
        "run_count": task.run_count,
        "last_run_at": epoch(task.last_run_at),
        "last_run_id": task.last_run_id or 0,
    }


def _rule_of(task: ScheduledTask) -> str:
    """Spell out the stored rule of a schedule that has no record of how its phrase was read."""
    if task.cron:
        return f"cron {task.cron} {task.timezone}"
    return f"every {task.interval_seconds} seconds" if task.interval_seconds else "once"


def describe_run(run: ScheduledRun) -> dict[str, Any]:
    return {
        "id": run.id,
        "task_id": run.task_id,
        "status": run.status,
        "started_at": epoch(run.started_at),
        "completed_at": epoch(run.completed_at),
        "request_id": run.request_id,
        "result_summary": run.result_summary,
        "error_message": run.error_message,
    }
