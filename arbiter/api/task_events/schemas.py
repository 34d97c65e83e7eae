"""What goes into and comes out of the routes for task events.

The checks are those of the `agentrail` package's models: one event that it cannot parse would
stop its readers at that place for good.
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


class _Open(Schema):
    class Meta:
        unknown = INCLUDE


class Actor(_Open):
    id = _text()
    role = _text()


class Links(_Open):
    task = _text()
    reviewFeedback = fields.String(allow_none=True)
    ciStatus = fields.String(allow_none=True)
    shipOperation = fields.String(allow_none=True)


class TaskData(_Open):
    taskId = fields.String(required=True, validate=TASK_ID)
    taskIdentifier = _text()
    status = _one_of(*STATUSES)
    summary = _text()
    availableActions = Strings(required=True)
    links = fields.Nested(Links, required=True)


class TaskUpdated(TaskData):
    previousStatus = _one_of(*STATUSES, allow_none=True)
    changedFields = Strings(required=True)
    actor = fields.Nested(Actor, required=True)


class TaskAwaitingUser(TaskUpdated):
    blocker = fields.Dict(required=True)


class TaskReviewed(TaskData):
    reviewOutcome = _one_of("approved", "changes_requested")
    reviewer = fields.Nested(Actor, required=True)


class TaskShipped(TaskData):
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
    type = _one_of(*DATA_OF)
    traceId = fields.String(allow_none=True, validate=validate.Length(max=1000))


#: An event of each type, for OpenAPI. `task_event` checks the same in two steps.
EVENTS_IN = [
    _OutsideData.from_dict(
        {"type": _one_of(name), "data": fields.Nested(data, required=True)},
        name=f"{type(data).__name__}Event",
    )
    for name, data in DATA_OF.items()
]


class TaskFilterQuery(Schema):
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
    heartbeat_seconds = whole(10, 60, data_key="heartbeatSeconds", load_default=20)
    last = whole(load_default=0)


class TaskPageQuery(TaskFilterQuery):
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
    load(_OUTSIDE_DATA, item, where)
    data = load(DATA_OF[item["type"]], to_check(item["data"]), f"{where}.data")
    texts = {name: payload(item.get(name), f"{where}.{name}") for name in ("traceId", "data")}
    for name, text in texts.items():
        if "\\ud" in text and _LONE_SURROGATE.search(text):
            raise Invalid(f"{where}.{name}", "holds half of a surrogate pair")
    return TaskEvent(item["type"], data["taskId"], texts["traceId"], texts["data"])
