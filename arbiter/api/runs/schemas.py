"""What goes into and comes out of the routes for agent runs."""

from typing import Any

from marshmallow import Schema, fields

from arbiter.agents.agent import AGENT_NAME
from arbiter.errors import Invalid
from arbiter.store.events import NewEvent, check_type, payload
from arbiter.store.streams import Stream
from arbiter.web.schemas import Pattern, lease_field, object_of, whole


class Orchestrate(Schema):
    message = fields.String(required=True)
    agent = fields.String(load_default="index")


class OpenRequest(Schema):
    agent_id = fields.String(load_default="index", validate=Pattern(AGENT_NAME))
    lease_seconds = lease_field()


class FollowRunQuery(Schema):
    since_seq = whole(load_default=0)


Request = object_of(
    "Request",
    request_id=str,
    agent_id=str,
    state=str,
    started_at=int,
    completed_at=int,
    error_message=str,
    last_seq=int,
)
OneRequest = object_of("OneRequest", request=Request)
RequestList = object_of("RequestList", requests=[Request], has_more=bool)
Cancelled = object_of("Cancelled", request_id=str, cancelled=bool)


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
    members = data if isinstance(data, dict) else {}
    if name == "text" and not isinstance(members.get("delta"), str):
        raise Invalid(f"{where}.data.delta", "must be a string in a text event")
    if name == "done" and not isinstance(members.get("ok"), bool):
        raise Invalid(f"{where}.data.ok", "must be true or false in a done event")
    return NewEvent(name, payload(data, f"{where}.data"))
