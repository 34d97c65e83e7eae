"""What goes into and comes out of the routes for agent runs."""

from marshmallow import Schema, fields

from arbiter.agents.agent import AGENT_NAME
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
