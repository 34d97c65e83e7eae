"""Request and response schemas of the session routes."""

from typing import Any

from marshmallow import EXCLUDE, Schema, ValidationError, fields, post_load, pre_load, validate

from arbiter.errors import Invalid
from arbiter.formats.checks import check_type, payload
from arbiter.formats.jsontext import to_check
from arbiter.formats.times import rfc3339
from arbiter.sessions.envelopes import SessionEvent
from arbiter.store.events import Filter
from arbiter.store.streams import Stream
from arbiter.web.current import current_installation
from arbiter.web.schemas import EventIn, ListQuery, Pattern, nullable, object_of, whole

_FAMILIES = {
    "input": "message",
    "output.message": "started delta replaced completed",
    "turn": "started completed failed cancelled sealed",
    "reason": "started completed item recovered",
    "reason.thinking": "started delta completed",
    "act": "started completed",
    "tool": "started completed progress call_requested call_repaired output.delta",
    "llm": "generation",
    "session": "started activated idled",
    "context": "compacting compacted",
    "file": "written",
}
KNOWN_TYPES = frozenset(
    f"{family}.{name}" for family, names in _FAMILIES.items() for name in names.split()
)
_UNKNOWN_TYPE = "{!r} is not a known event type; ARBITER_SESSION_EVENT_TYPES adds to them"
# The Everruns SDK can ask for these. Ignoring one would answer another question in silence.
_UNSERVED = "around window from_ts to_ts turn_id exec_id trace_id tags tool_name q order_desc"


def _is_known(name: str) -> bool:
    return name in KNOWN_TYPES or name in current_installation().settings.session_event_types


def _check_known(name: str) -> None:
    if not _is_known(name):
        raise ValidationError(_UNKNOWN_TYPE.format(name[:100]))


def _type_list() -> "fields.List[str]":
    each = fields.String(validate=_check_known)
    return fields.List(each, load_default=(), validate=validate.Length(max=25))


class SessionPath(Schema):
    """The URL variable that names a session."""

    session_id = fields.String(validate=Pattern("^sess(ion)?_[0-9a-f]{32}$"))


class OpenSession(Schema):
    """The body that opens a session."""

    class Meta:
        unknown = EXCLUDE  # The Everruns SDK sends options of an agent runtime that we are not.

    title = fields.String(load_default=None, validate=validate.Length(max=1000))


class SessionEventIn(EventIn):
    """One event, as a producer appends it to a session."""

    context = fields.Dict(fields.String(), fields.String())


class _Query(Schema):
    """The base of the session routes' queries, which ignores empty parameters."""

    @pre_load
    def _drop_empty(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        """Drop empty query values, since the contract says that empty `types` mean all types."""
        return {
            name: [each for each in value if each] if isinstance(value, list) else value
            for name, value in given.items()
            if value
        }


class SessionListQuery(_Query, ListQuery):
    """The query for a page of sessions."""


class FollowSessionQuery(_Query):
    """The query for following a session: a cursor, and the event types to send or leave out."""

    since_id = fields.String(load_default=None)
    after_sequence = whole(load_default=None)
    types = _type_list()
    exclude = _type_list()  # type: ignore[assignment]

    @post_load
    def _as_filter(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        types, exclude = frozenset(given.pop("types")), frozenset(given.pop("exclude"))
        return given | {"wanted": Filter(types or None, exclude)}


class SessionPageQuery(FollowSessionQuery):
    """The query for a page of a session's events."""

    before_sequence = whole(load_default=None)
    limit = whole(1, 1000, load_default=1000)

    @pre_load
    def _refuse_unserved(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        for name in given.keys() & _UNSERVED.split():
            if given[name]:
                raise ValidationError("Arbiter does not serve this parameter.", name)
        return given


Session = object_of(
    "Session", id=str, title=nullable(str), status=str, created_at=str, updated_at=str
)
SessionList = object_of("SessionList", data=[Session], has_more=bool)
Receipts = object_of("Receipts", data=[object_of("Receipt", id=str, sequence=int)])
SessionEnvelope = object_of(
    "SessionEnvelope",
    id=str,
    type=str,
    ts=str,
    session_id=str,
    sequence=int,
    context=dict,
    data=fields.Raw(required=True, allow_none=True),
)
SessionPage = object_of("SessionPage", data=[SessionEnvelope], has_more=bool)


def describe_session(session: Stream) -> dict[str, Any]:
    return {
        "id": session.ref.name,
        **session.details,
        "created_at": rfc3339(session.created_at),
        "updated_at": rfc3339(max(session.created_at, session.updated_at)),
        # The SDK's model requires these two.
        "organization_id": session.ref.tenant,
        "harness_id": "",
    }


def session_event(where: str, item: dict[str, Any]) -> SessionEvent:
    """Validate one posted session event, and serialise it. `where` locates it in errors."""
    name, context = check_type(item.get("type"), f"{where}.type"), item.get("context", {})
    if not _is_known(name):
        raise Invalid(f"{where}.type", _UNKNOWN_TYPE.format(name))
    if not isinstance(context := to_check(context), dict) or not all(
        isinstance(v, str) for v in context.values()
    ):
        raise Invalid(f"{where}.context", "must be an object of strings")
    data = payload(item["data"], f"{where}.data")
    return SessionEvent(name, payload(context, f"{where}.context") if context else "{}", data)
