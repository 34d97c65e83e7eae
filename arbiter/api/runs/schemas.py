"""Request and response schemas of the agent run routes."""

from marshmallow import INCLUDE, Schema, fields

from arbiter.agents.agent import AGENT_NAME
from arbiter.web.schemas import ListQuery, Pattern, lease_field, nullable, object_of, whole


class MessageIn(Schema):
    """One message of the conversation that a run is started with."""

    class Meta:
        unknown = INCLUDE

    role = fields.String(required=True)
    content = fields.Raw(required=True, allow_none=True)


class Orchestrate(Schema):
    """The body that starts a run, with one `message` or a whole conversation in `messages`."""

    message = fields.String()
    messages = fields.List(fields.Nested(MessageIn))
    data = fields.Raw(allow_none=True)
    agent = fields.String(load_default="index")


class OpenRequest(Schema):
    """The body that opens a run for an outside producer to write."""

    agent_id = fields.String(load_default="index", validate=Pattern(AGENT_NAME))
    lease_seconds = lease_field()


class AnswerIn(Schema):
    """The body that answers a durable run's question."""

    name = fields.String(required=True)
    value = fields.Raw(required=True, allow_none=True)


class FollowRunQuery(Schema):
    """The query for following a run: the seq to resume after."""

    since_seq = whole(load_default=0)


class QuestionListQuery(ListQuery):
    """The query for a page of the runs that wait for an answer, perhaps only one user's."""

    user = fields.String(load_default=None)


Request = object_of(
    "Request",
    request_id=str,
    agent_id=str,
    state=str,
    started_at=int,
    completed_at=int,
    error_message=str,
    finish_reason=nullable(str),
    last_seq=int,
    waiting_for=nullable(dict),
    chat=fields.Dict(metadata={"description": "`id`, `user` and `title`, if it is a chat's."}),
)
Span = object_of(
    "Span",
    kind=str,
    name=str,
    state=str,
    started_at=int,
    ended_at=nullable(int),
    error=nullable(str),
    tool=nullable(str),
)
Timeline = object_of("Timeline", spans=[Span], now=int, ended=bool, has_more=bool)
OneRequest = object_of("OneRequest", request=Request)
RequestWithInput = object_of(
    "RequestWithInput",
    request=Request,
    input=fields.Dict(
        metadata={"description": "`messages` and `data`, if the server ran the agent."}
    ),
)
AgentList = object_of("AgentList", agents=[str])
RequestList = object_of("RequestList", requests=[Request], has_more=bool)
Cancelled = object_of("Cancelled", request_id=str, cancelled=bool)
Answered = object_of("Answered", request_id=str, name=str)
