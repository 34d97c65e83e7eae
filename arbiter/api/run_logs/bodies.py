"""Reading a body as lines: JSON where it is meant as JSON, and otherwise text."""

import re
from typing import Any

from flask import request

from arbiter.api.run_logs.lines import Line, Lines
from arbiter.api.run_logs.schemas import LineIn, LinesIn
from arbiter.concurrency.tasks import Pace
from arbiter.errors import Invalid, TooLarge
from arbiter.web.bodies import Batch, body_text, json_object
from arbiter.web.inputs import load
from arbiter.web.uploads import body_parts

MAX_TEXT_LINES = 1_000_000

#: Types that leave open what a body is: none, curl's default, and JSON under another name.
_MAY_BE_JSON = re.compile(r"\s*(application/x-www-form-urlencoded|\S+[/+]json)?\s*(;|$)", re.I)
_BEGINS_AS_LINES = re.compile(r'\s*\{\s*"lines"\s*:\s*\[')
_LINE, _LINES = LineIn(), LinesIn()


def body_lines() -> Lines:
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
