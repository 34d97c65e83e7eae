"""What goes into and comes out of the routes for run logs."""

from typing import Any

from marshmallow import Schema, fields, validate

from arbiter.formats.times import rfc3339
from arbiter.store.streams import Stream
from arbiter.web.schemas import INT64_MAX, Pattern, lease_field, nullable, object_of, whole

TASK_NAME = "^[a-zA-Z0-9._-]{1,100}$"


class TaskPath(Schema):
    task_name = fields.String(data_key="taskName", validate=Pattern(TASK_NAME))


class RunPath(TaskPath):
    run_id = fields.String(data_key="runId", validate=Pattern("^[0-9A-HJKMNP-TV-Z]{26}$"))


class OpenRun(Schema):
    lease_seconds = lease_field()
    max_lines = whole(1, strict=True, load_default=None)


class EndRun(Schema):
    exit_code = whole(-(2**31), 2**32, strict=True, required=True)


class LineIn(Schema):
    text = fields.String(required=True)
    stream = fields.String(validate=validate.OneOf(["stdout", "stderr", "system"]))
    ts = whole(strict=True)
    continued = fields.Boolean()
    partial = fields.Boolean()  # type: ignore[assignment]


class LinesIn(Schema):
    lines = fields.List(fields.Nested(LineIn), required=True)


class FollowLogQuery(Schema):
    anchor = whole(-INT64_MAX - 1, data_key="from", load_default=-1000)
    replay_limit = whole(1, 50_000, load_default=5000)


class LogPageQuery(Schema):
    anchor = whole(-INT64_MAX - 1, data_key="from", load_default=0)
    limit = whole(1, 10_000, load_default=1000)


LoggedRun = object_of(
    "LoggedRun",
    id=str,
    task_name=str,
    status=str,
    exit_code=nullable(int),
    started_at=str,
    ended_at=nullable(str),
    total_lines=int,
    max_lines=nullable(int),
)
LoggedRunList = object_of("LoggedRunList", runs=[LoggedRun], has_more=bool)
TaskList = object_of("TaskList", tasks=[str], has_more=bool)
LinesAppended = object_of("LinesAppended", first_line=int, last_line=int)
LogPage = object_of(
    "LogPage",
    lines=[object_of("Line", n=int, ts=int, stream=str, text=str)],
    first_available=int,
    total_lines=int,
    truncated=bool,
    finalized=bool,
    has_more=bool,
)


def total_lines(stream: Stream) -> int:
    return stream.last_seq - stream.closed  # The last event of a finished log is its done.


def describe_run(stream: Stream) -> dict[str, Any]:
    return {
        "id": stream.ref.name.partition("/")[2],
        "task_name": stream.folder,
        **stream.details,
        "started_at": rfc3339(stream.created_at),
        "ended_at": stream.closed_at and rfc3339(stream.closed_at),
        "total_lines": total_lines(stream),
        "max_lines": stream.max_events,
    }
