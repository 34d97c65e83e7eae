"""Request and response schemas of the job log routes."""

import re
from typing import Any

from flask import request
from marshmallow import Schema, fields, validate

from arbiter.concurrency.tasks import Pace
from arbiter.errors import Invalid, TooLarge
from arbiter.job_logs.lines import Line, Lines
from arbiter.web.bodies import Batch, body_text, json_object
from arbiter.web.inputs import load
from arbiter.web.schemas import INT64_MAX, Pattern, lease_field, nullable, object_of, whole
from arbiter.web.uploads import body_parts

TASK_NAME = "^[a-zA-Z0-9._-]{1,100}$"


class TaskPath(Schema):
    """The URL variable that names a task."""

    task_name = fields.String(data_key="taskName", validate=Pattern(TASK_NAME))


class RunPath(TaskPath):
    """The URL variables that name one job log: its task and its id."""

    run_id = fields.String(data_key="runId", validate=Pattern("^[0-9A-HJKMNP-TV-Z]{26}$"))


class OpenRun(Schema):
    """The body that opens a job log."""

    lease_seconds = lease_field()
    max_lines = whole(1, strict=True, load_default=None)


class EndRun(Schema):
    """The body that ends a job log."""

    exit_code = whole(-(2**31), 2**32, strict=True, required=True)


class LineIn(Schema):
    """One log line, as a producer sends it in JSON."""

    text = fields.String(required=True)
    stream = fields.String(validate=validate.OneOf(["stdout", "stderr", "system"]))
    ts = whole(strict=True)
    continued = fields.Boolean()
    partial = fields.Boolean()  # type: ignore[assignment]


class LinesIn(Schema):
    """The JSON body that appends lines to a job log."""

    lines = fields.List(fields.Nested(LineIn), required=True)


class FollowLogQuery(Schema):
    """The query for following a job log: the first line, and how many to replay."""

    anchor = whole(-INT64_MAX - 1, data_key="from", load_default=-1000)
    replay_limit = whole(1, 50_000, load_default=5000)


class LogPageQuery(Schema):
    """The query for a page of a job log's lines."""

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


MAX_TEXT_LINES = 1_000_000

#: Content types under which a body may be JSON: none, curl's default, or any that ends in json.
_MAY_BE_JSON = re.compile(r"\s*(application/x-www-form-urlencoded|\S+[/+]json)?\s*(;|$)", re.I)
_BEGINS_AS_LINES = re.compile(r'\s*\{\s*"lines"\s*:\s*\[')
_LINE, _LINES = LineIn(), LinesIn()


def body_lines() -> Lines:
    """Read the request's body as log lines, from JSON or plain text. It must hold at least one."""
    if not (lines := _read()).count:
        raise Invalid("body", "holds no line")
    return lines


def _read() -> Lines:
    if request.mimetype == "application/json":
        return _of_json(body_text())
    text = body_text("name its charset, as in text/plain; charset=windows-1252")
    if _BEGINS_AS_LINES.match(text) and _MAY_BE_JSON.match(body_parts()[0].content_type):
        try:
            return _of_json(text)
        except TooLarge:
            raise
        except Invalid:
            pass  # A program may well log JSON of its own that begins so.
    if text.count("\n", 0, -1) >= MAX_TEXT_LINES:
        raise TooLarge("body", f"holds more than the {MAX_TEXT_LINES:,} lines of one request")
    return Lines.of_text(text)


def _of_json(text: str) -> Lines:
    given = json_object(text, Batch("lines"))
    items: list[Any] = []
    if isinstance(given.get("lines"), list):
        items, given["lines"] = given["lines"], []
    load(_LINES, given, "body")
    lines, pace = [], Pace()
    for index, item in enumerate(items):
        lines.append(Line(**load(_LINE, item, f"body.lines[{index}]")))
        pace()
    return Lines(lines)
