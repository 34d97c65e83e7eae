"""What a run looks like from outside: its description, and the events that it accepts."""

from typing import Any

from arbiter.checks import check_type, payload
from arbiter.errors import Invalid
from arbiter.jsontext import to_check
from arbiter.store.events import NewEvent
from arbiter.store.streams import Stream


def describe_request(stream: Stream) -> dict[str, Any]:
    details = stream.details
    return {
        "request_id": stream.ref.name,
        "agent_id": details["agent"],
        "state": details["state"],
        "started_at": stream.created_at // 1000,
        "completed_at": (stream.closed_at or 0) // 1000,
        "error_message": details.get("error", ""),
        "last_seq": stream.last_seq,
    }


def run_event(event_type: object, data: Any, where: str) -> NewEvent:
    """Check an event of a producer's or an agent's."""
    name = check_type(event_type, f"{where}.type")
    members = to_check(data) if name in ("text", "done") else {}
    members = members if isinstance(members, dict) else {}
    if name == "text" and not isinstance(members.get("delta"), str):
        raise Invalid(f"{where}.data.delta", "must be a string in a text event")
    if name == "done" and not isinstance(members.get("ok"), bool):
        raise Invalid(f"{where}.data.ok", "must be true or false in a done event")
    return NewEvent(name, payload(data, f"{where}.data"))
