"""Request and response schemas of the task event routes.

The checks are those of the `agentrail` package's models: one event that it cannot parse would stop
its readers at that place for good.
"""

import re
from typing import Any

from marshmallow import INCLUDE, Schema, ValidationError, fields, post_load, validate

from arbiter.errors import Invalid
from arbiter.formats.checks import payload
from arbiter.formats.jsontext import to_check
from arbiter.store.events import Filter
from arbiter.task_events.outbox import TaskEvent
from arbiter.web.inputs import load
from arbiter.web.schemas import Pattern, Strings, nullable, object_of, whole

STATUSES = ("todo", "in_progress", "in_review", "blocked", "done", "cancelled")
TASK_ID = Pattern("^tsk_[A-Za-z0-9]{1,200}$")
# Stored text escapes a surrogate only where it stands alone.
_LONE_SURROGATE = re.compile(r"(?<!\\)(?:\\\\)*\\ud[89a-f]")


def _text() -> fields.String:
    return fields.String(required=True)


def _one_of(*choices: str, **options: Any) -> fields.String:
    return fields.String(required=True, validate=validate.OneOf(choices), **options)


class _Extensible(Schema):
    """The base of the schemas that allow unknown members."""

    class Meta:
        unknown = INCLUDE


class Actor(_Extensible):
    """The person or agent that changed or reviewed a task."""

    id = _text()
    role = _text()


class Links(_Extensible):
    """The URLs that a task event refers to."""

    task = _text()
    reviewFeedback = fields.String(allow_none=True)
    ciStatus = fields.String(allow_none=True)
    shipOperation = fields.String(allow_none=True)


class TaskData(_Extensible):
    """The members that every task event's `data` has."""

    taskId = fields.String(required=True, validate=TASK_ID)
    taskIdentifier = _text()
    status = _one_of(*STATUSES)
    summary = _text()
    availableActions = Strings(required=True)
    links = fields.Nested(Links, required=True)


class TaskUpdated(TaskData):
    """The `data` of a `task.updated` event."""

    previousStatus = _one_of(*STATUSES, allow_none=True)
    changedFields = Strings(required=True)
    actor = fields.Nested(Actor, required=True)


class TaskAwaitingUser(TaskUpdated):
    """The `data` of a `task.awaiting_user` event."""

    blocker = fields.Dict(required=True)


class TaskReviewed(TaskData):
    """The `data` of a `task.reviewed` event."""

    reviewOutcome = _one_of("approved", "changes_requested")
    reviewer = fields.Nested(Actor, required=True)


class TaskShipped(TaskData):
    """The `data` of a `task.shipped` event."""

    shipStatus = _one_of("queued", "running", "succeeded", "failed")
    operationId = _text()
    targetEnvironment = _one_of("staging", "production")


DATA_OF = {
    "task.updated": TaskUpdated(),
    "task.reviewed": TaskReviewed(),
    "task.shipped": TaskShipped(),
    "task.awaiting_user": TaskAwaitingUser(),
}


class _OutsideData(Schema):
    """The members of a task event other than its `data`."""

    type = _one_of(*DATA_OF)
    traceId = fields.String(allow_none=True, validate=validate.Length(max=1000))


#: The request schema of each event type, for OpenAPI. `task_event` does the actual checking.
EVENTS_IN = [
    _OutsideData.from_dict(
        {"type": _one_of(name), "data": fields.Nested(data, required=True)},
        name=f"{type(data).__name__}Event",
    )
    for name, data in DATA_OF.items()
]


class TaskFilterQuery(Schema):
    """The base of the task event queries: a cursor, and filters by event type and task."""

    cursor = fields.String(load_default=None)
    eventTypes = fields.List(fields.String(), load_default=())
    taskId = fields.String(load_default=None, validate=TASK_ID)

    @post_load
    def _as_filter(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        types = frozenset(",".join(given.pop("eventTypes")).replace(",", " ").split())
        if not types <= DATA_OF.keys():
            raise ValidationError(f"Must be some of: {', '.join(DATA_OF)}.", "eventTypes")
        task_id = given.pop("taskId")
        return given | {"wanted": Filter(types or None, subjects=task_id and frozenset({task_id}))}


class FollowTasksQuery(TaskFilterQuery):
    """The query for following task events."""

    heartbeat_seconds = whole(10, 60, data_key="heartbeatSeconds", load_default=20)
    last = whole(load_default=0)


class TaskPageQuery(TaskFilterQuery):
    """The query for a page of task events."""

    limit = whole(1, 1000, load_default=100)


TaskEnvelope = object_of(
    "TaskEnvelope",
    id=str,
    type=str,
    occurredAt=str,
    sequence=int,
    taskVersion=int,
    traceId=nullable(str),
    data=TaskData,
)
TaskPage = object_of("TaskPage", data=[TaskEnvelope], has_more=bool)

_OUTSIDE_DATA = _OutsideData(unknown=INCLUDE)


def task_event(where: str, item: dict[str, Any]) -> TaskEvent:
    """Validate one posted task event, and serialise it. `where` locates it in errors."""
    load(_OUTSIDE_DATA, item, where)
    data = load(DATA_OF[item["type"]], to_check(item["data"]), f"{where}.data")
    texts = {name: payload(item.get(name), f"{where}.{name}") for name in ("traceId", "data")}
    for name, text in texts.items():
        if "\\ud" in text and _LONE_SURROGATE.search(text):
            raise Invalid(f"{where}.{name}", "holds half of a surrogate pair")
    return TaskEvent(item["type"], data["taskId"], texts["traceId"], texts["data"])
