"""Turning the output of an agent, task or producer into a run's events and error message."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from arbiter.errors import AgentFailed, ArbiterError, Invalid
from arbiter.formats.checks import NewEvent, check_type, payload
from arbiter.formats.jsontext import Convert, to_check

ERROR_BYTES = 4096

# Where SQLAlchemy and Postgres begin to quote a statement, its parameters or a row.
_QUOTED_SQL = re.compile(r"\s*(?:\[SQL: |\n(?:LINE \d+|DETAIL|QUERY|CONTEXT): )")


@dataclass(frozen=True)
class Event:
    """A typed event for an agent to yield, or a task to send, when its output is not plain text.

    :param type: The event's type: 1 to 100 letters, digits or `_ . : -`. It cannot be `done`, since
        a run ends by returning or raising.
    :param data: The event's payload: any value that can be written as JSON, up to 4 MiB. NaN and
        the infinities become null, as in JavaScript.
    """

    type: str
    data: Any


def run_event(
    event_type: object, data: Any, where: str, convert: Convert | None = None
) -> NewEvent:
    """Validate and encode a run's event. A `text` needs a string `delta`, a `done` a bool `ok`."""
    name = check_type(event_type, f"{where}.type")
    members = to_check(data) if name in ("text", "done") else {}
    members = members if isinstance(members, dict) else {}
    if name == "text" and not isinstance(members.get("delta"), str):
        raise Invalid(f"{where}.data.delta", "must be a string in a text event")
    if name == "done" and not isinstance(members.get("ok"), bool):
        raise Invalid(f"{where}.data.ok", "must be true or false in a done event")
    return NewEvent(name, payload(data, f"{where}.data", convert, nan_as_null=True))


def as_event(
    item: object, text_source: Mapping[str, Any], convert: Convert | None, who: str
) -> NewEvent | None:
    """Convert a str or Event from an agent or task to the event to store. None and "" give None."""
    if item is None or (isinstance(item, str) and not item):
        return None
    if isinstance(item, str):
        item = Event("text", {**text_source, "delta": item})
    if not isinstance(item, Event):
        raise AgentFailed(f"{who} a {type(item).__name__}, not a str or an Event")
    if item.type == "done":
        raise AgentFailed(f"{who} done; it ends its run by returning or raising")
    return run_event(item.type, item.data, "the agent's event", convert)


def describe_failure(error: BaseException) -> str:
    """Turn an exception into the error message that a run's readers see, minus any quoted SQL."""
    if isinstance(error, AgentFailed | ArbiterError):
        return str(error)
    return f"{type(error).__name__}: {_QUOTED_SQL.split(str(error))[0]}"
