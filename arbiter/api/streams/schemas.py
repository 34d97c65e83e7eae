"""Request and response schemas of the named stream routes."""

from typing import Any

from marshmallow import Schema, fields, post_load, pre_load, validate

from arbiter.formats.checks import MAX_BATCH_EVENTS, STREAM_NAME, check_batch
from arbiter.formats.times import rfc3339
from arbiter.store.streams import Stream
from arbiter.streams.reading import MAX_STREAMS, Start, of_types
from arbiter.web.inputs import errors_located_in
from arbiter.web.schemas import EventIn, ListQuery, Pattern, nullable, object_of, whole

_CENTURY_SECONDS = 100 * 365 * 86_400


class StreamEventIn(EventIn):
    """One event, as a producer appends it to a named stream."""

    type = fields.String(load_default="message")


class AddressedEventIn(StreamEventIn):
    """An event that names its stream, in a write to several streams."""

    stream = fields.String(required=True, validate=Pattern(f"^{STREAM_NAME.pattern}$"))


class StreamListQuery(ListQuery):
    """The query for a page of named streams, filtered by the start of their names."""

    prefix = fields.String(load_default="", validate=Pattern("^[ -~]{0,200}$"))


class AppendQuery(Schema):
    """The query of an append: the last seq that the stream must have, if any."""

    expect_seq = whole(load_default=None)


class Limits(Schema):
    """A named stream's retention limits. One that is left out is lifted."""

    max_age_seconds = whole(1, _CENTURY_SECONDS, strict=True, load_default=None)
    max_events = whole(1, strict=True, load_default=None)


class LimitChange(Schema):
    """The retention limits to change. Null lifts one, and one that is left out stays."""

    max_age_seconds = whole(1, _CENTURY_SECONDS, strict=True, allow_none=True)
    max_events = whole(1, strict=True, allow_none=True)


class Redaction(Schema):
    """The events to redact."""

    seqs = fields.List(
        whole(1, strict=True), required=True, validate=validate.Length(0, MAX_BATCH_EVENTS)
    )

    @pre_load
    def _check_length_first(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        if isinstance(seqs := given.get("seqs"), list):
            check_batch(len(seqs), "body.seqs")
        return given


class _StartQuery(Schema):
    """The base of the queries that say where a read starts, which it loads as a `Start`."""

    last = whole(load_default=None)
    types = fields.List(fields.String(), load_default=())

    @post_load
    def _as_start(self, given: dict[str, Any], **_: Any) -> dict[str, Any]:
        with errors_located_in("query"):
            wanted = of_types(given.pop("types"))
        start = Start(given.pop("since_seq", None), given.pop("last"), wanted)
        return given | {"start": start}


class FollowStreamQuery(_StartQuery):
    """The query for following one named stream."""

    since_seq = whole(load_default=None)
    format = fields.String(load_default="json", validate=validate.OneOf(["json", "text"]))


class StreamPageQuery(_StartQuery):
    """The query for a page of a named stream's events."""

    since_seq = whole(load_default=None)
    limit = whole(1, 1000, load_default=1000)


class FollowManyQuery(_StartQuery):
    """The query for following several named streams on one connection."""

    stream = fields.List(fields.String(), required=True, validate=validate.Length(1, MAX_STREAMS))


NamedStream = object_of(
    "NamedStream",
    name=str,
    first_seq=int,
    last_seq=int,
    closed=bool,
    max_age_seconds=nullable(int),
    max_events=nullable(int),
    created_at=str,
    updated_at=str,
)
AppendedToStreams = object_of("AppendedToStreams", streams=dict)
Viewers = object_of("Viewers", count=int, viewers=[dict])
StreamList = object_of("StreamList", streams=[NamedStream], has_more=bool)
StreamEvent = object_of(
    "StreamEvent", seq=int, type=str, data=fields.Raw(required=True, allow_none=True), ts=str
)
StreamPage = object_of("StreamPage", events=[StreamEvent], last_seq=int, has_more=bool)


def describe_stream(stream: Stream) -> dict[str, Any]:
    return {
        "name": stream.ref.name,
        "first_seq": stream.first_seq,
        "last_seq": stream.last_seq,
        "closed": stream.closed,
        "max_age_seconds": stream.max_age_seconds,
        "max_events": stream.max_events,
        "created_at": rfc3339(stream.created_at),
        "updated_at": rfc3339(stream.updated_at),
    }
