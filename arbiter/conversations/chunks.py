"""Converting a run's events into the chunks of the AI SDK's UI message stream.

The SDK's client fails at a delta outside its part, at the result of a call that it has not seen,
and at a member that it does not know. So an event that would break those rules is sent as a
`data-<type>` chunk.
"""

from collections.abc import Iterable
from typing import Any

from arbiter.errors import Invalid
from arbiter.formats import jsontext
from arbiter.store.streams import Stream

Chunk = dict[str, Any]

SILENT = frozenset({"stream_start", "stream_end", "resumed"})
FAILED = "The answer failed."


def part_of(event_type: str, data: Any) -> str | None:
    """Return the message part that a delta event extends, `text` or `reasoning`, or else None."""
    is_delta = isinstance(data, dict) and isinstance(data.get("delta"), str)
    return event_type if is_delta and event_type in ("text", "reasoning") else None


def call_id(data: Any) -> str | None:
    """Return the tool call's id from an event's data, or None if it has none."""
    found = data.get("id") if isinstance(data, dict) else None
    return found if isinstance(found, str) and found else None


class Chunks:
    """Converts one run's events, in order, into chunks. It tracks the open part and the calls.

    A part's id is its kind. The client forgets an id at the part's end, so it can recur.
    """

    def __init__(
        self,
        open_part: str | None = None,
        calls: Iterable[str | None] = (),
        message_id: str | None = None,
    ) -> None:
        self._open, self._calls, self._message_id = open_part, set(calls), message_id

    def of(self, stream: Stream, seq: int, event_type: str, data: Any) -> list[Chunk]:
        """Return the chunks for one event, including any that end or start a message part."""
        if event_type in SILENT:
            return []
        chunks: list[Chunk] = []
        part = part_of(event_type, data)
        if part != self._open:
            chunks += [{"type": f"{self._open}-end", "id": self._open}] if self._open else []
            chunks += [{"type": f"{part}-start", "id": part}] if part else []
            self._open = part
        if part:
            return [*chunks, {"type": f"{part}-delta", "id": part, "delta": data["delta"]}]
        if seq == 1:
            return [{"type": "start", "messageId": self._message_id or stream.ref.name}]
        if event_type == "done":
            return [*chunks, _last(stream)]
        return [*chunks, self._other(event_type, data)]

    def _other(self, event_type: str, data: Any) -> Chunk:
        call = call_id(data)
        if event_type == "tool_call" and call and isinstance(data.get("kind"), str):
            self._calls.add(call)
            named = {"toolCallId": call, "toolName": data["kind"]}
            given = _parsed(data.get("arguments"))
            return {"type": "tool-input-available", **named, "input": given, "dynamic": True}
        if event_type == "tool_result" and call and call in self._calls:
            # Version 5 finds a dynamic call only if its result says so too.
            result = {"toolCallId": call, "output": data.get("output"), "dynamic": True}
            return {"type": "tool-output-available", **result}
        if event_type == "ui" and isinstance(data, dict) and isinstance(data.get("type"), str):
            return data
        return {"type": f"data-{event_type}", "data": data}


def _parsed(arguments: Any) -> Any:
    """Parse a tool call's JSON arguments. If they are malformed, return their text unchanged."""
    if not isinstance(arguments, str):
        return {} if arguments is None else arguments
    try:
        [parsed] = list(jsontext.values(arguments, "arguments")) or [{}]
    except (Invalid, ValueError):
        return arguments
    return arguments if jsontext.too_deep(parsed) else parsed


def _last(stream: Stream) -> Chunk:
    if error := error_of(stream):
        return {"type": "error", "errorText": error}
    return {"type": "finish" if stream.details["state"] == "completed" else "abort"}


def error_of(stream: Stream) -> str | None:
    """Return the error message that a chat's user sees, or None if the run has not failed."""
    details = stream.details
    if details["state"] != "failed":
        return None
    return FAILED if details.get("private_error") else details["error"] or FAILED
