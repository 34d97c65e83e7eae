"""The routes for named streams."""

from collections.abc import Sequence

from flask import Response

from arbiter import tracing
from arbiter.access.keys import Scope
from arbiter.api.streams import schemas
from arbiter.api.streams.frames import (
    JsonFrames,
    ManyFrames,
    StreamFrames,
    TextFrames,
    parse_list_id,
    parse_position,
    position_id,
)
from arbiter.api.streams.schemas import StreamEventIn, describe_stream
from arbiter.formats.checks import (
    STREAM_NAME_RULE,
    NewEvent,
    check_event,
    check_stream_name,
    signal_event,
    stream_event,
)
from arbiter.formats.jsontext import Verbatim
from arbiter.formats.times import rfc3339
from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames
from arbiter.store.events import EVERYTHING
from arbiter.store.log import Store
from arbiter.store.signals import Signal
from arbiter.store.streams import StreamRef, find_stream
from arbiter.streams import writes
from arbiter.streams.listing import list_named
from arbiter.streams.lists import Recall
from arbiter.streams.reading import Start, read_timed
from arbiter.streams.redaction import redact
from arbiter.streams.viewers import all_viewers
from arbiter.streams.writes import stream_ref
from arbiter.web.answers import answers, json_answer, no_content, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import EventBatch, body_text, idempotency, json_object
from arbiter.web.current import current_runtime
from arbiter.web.errors import may_be_event_source
from arbiter.web.feeds import is_from_module
from arbiter.web.inputs import body, errors_located_in, query, reads
from arbiter.web.schemas import Appended
from arbiter.web.sse import last_event_id, sse_response

blueprint = Api("streams", name_rules={"/v1/streams/": STREAM_NAME_RULE})


@blueprint.post("/v1/streams/<name>/events")
@requires(Scope.EVENTS_WRITE)
@query(schemas.AppendQuery)
@reads(StreamEventIn, [StreamEventIn])
@answers(201, Appended)
def append_to_stream(name: str, expect_seq: int | None) -> Response:
    """Append events, creating the stream if need be."""
    ref, events = _ref(name), [stream_event(*each) for each in EventBatch()]
    write = writes.append_write(ref, events, expect_seq, idempotency())
    with tracing.span("publish", "PRODUCER", stream=name, events=len(events)):
        return json_answer(current_runtime().log.append(write), 201)


@blueprint.post("/v1/events")
@requires(Scope.EVENTS_WRITE)
@reads(schemas.AddressedEventIn, [schemas.AddressedEventIn])
@answers(201, schemas.AppendedToStreams)
def append_to_streams() -> Response:
    """Append events to the streams that they name, all or none."""
    events: dict[str, list[NewEvent]] = {}
    for where, item in EventBatch(frozenset({"stream", "type", "data"})):
        name = check_stream_name(item.get("stream"), f"{where}.stream")
        events.setdefault(name, []).append(stream_event(where, item))
    appends = writes.append_writes(current_tenant(), events)
    with tracing.span("publish", "PRODUCER", events=sum(map(len, events.values()))):
        stored = current_runtime().log.append_all(appends, idempotency())
    return json_answer({"streams": writes.last_seqs(events, stored)}, 201)


@blueprint.get("/v1/streams/<name>/sse")
@requires(Scope.EVENTS_READ, public=True)
@query(schemas.FollowStreamQuery)
@streams
def follow_stream(name: str, start: Start, format: str) -> Response:
    """Replay a stream, then follow it live. It need not have been written yet."""
    frames = TextFrames() if format == "text" else JsonFrames()
    placed = stream_start(current_runtime().log, _ref(name), start, frames)
    return sse_response(*placed, wanted=start.wanted)


@blueprint.get("/v1/sse")
@requires(Scope.EVENTS_READ, public=True)
@query(schemas.FollowManyQuery)
@streams
def follow_many(stream: list[str], start: Start) -> Response:
    """Follow up to 100 streams on one connection, until all have ended."""
    placed = many_start(current_runtime().log, current_tenant(), stream, start)
    return sse_response(*placed, wanted=start.wanted)


@blueprint.get("/v1/streams/<name>/events")
@requires(Scope.EVENTS_READ, public=True)
@query(schemas.StreamPageQuery)
@answers(200, schemas.StreamPage)
def page_stream(name: str, start: Start, limit: int) -> Response:
    """Read a page of events."""
    ref = _ref(name)
    timed, stream, has_more = read_timed(current_runtime().log, ref, start, limit)
    events = Verbatim.array(
        f'{{"seq":{event.seq},"type":"{event.type}","data":{event.data},"ts":"{rfc3339(ts)}"}}'
        for event, ts in timed
    )
    return json_answer({"events": events, "last_seq": stream.last_seq, "has_more": has_more})


@blueprint.get("/v1/streams")
@requires(Scope.EVENTS_READ)
@query(schemas.StreamListQuery)
@answers(200, schemas.StreamList)
def list_named_streams(limit: int, before: str | None, prefix: str) -> Response:
    """List streams, newest first."""
    db = current_runtime().db
    with errors_located_in("query"):
        found, has_more = list_named(db, current_tenant(), prefix, before, limit)
    return json_answer({"streams": list(map(describe_stream, found)), "has_more": has_more})


@blueprint.get("/v1/streams/<name>")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.NamedStream)
def get_stream(name: str) -> Response:
    """Describe a stream."""
    ref = _ref(name)
    return json_answer(describe_stream(find_stream(current_runtime().db, ref)))


@blueprint.put("/v1/streams/<name>")
@requires(Scope.EVENTS_WRITE)
@body(schemas.Limits)
@answers(200, schemas.NamedStream)
def limit_stream(name: str, **limits: int | None) -> Response:
    """Set how much a stream keeps, creating it if need be. A limit left out is lifted."""
    return _set_limits(name, limits)


@blueprint.patch("/v1/streams/<name>")
@requires(Scope.EVENTS_WRITE)
@body(schemas.LimitChange)
@answers(200, schemas.NamedStream)
def change_limits(name: str, **limits: int | None) -> Response:
    """Change some of a stream's limits, creating it if need be. A limit left out stays."""
    return _set_limits(name, limits)


def _set_limits(name: str, limits: dict[str, int | None]) -> Response:
    runtime, ref = current_runtime(), _ref(name)
    runtime.log.append(writes.limit_write(ref, **limits))
    return json_answer(describe_stream(find_stream(runtime.db, ref)))


@blueprint.post("/v1/streams/<name>/close")
@requires(Scope.EVENTS_WRITE)
@answers(204)
def close_stream(name: str) -> Response:
    """End a stream, and keep its events."""
    ref = _ref(name)
    current_runtime().log.append(writes.close_write(ref, create=False, once=idempotency()))
    return no_content()


@blueprint.post("/v1/streams/<name>/signals")
@requires(Scope.EVENTS_WRITE)
@reads(StreamEventIn)
@answers(204)
def send_signal(name: str) -> Response:
    """Send a message to those who are reading a stream now. It is not stored."""
    ref, event = _ref(name), signal_event("body", check_event(json_object(body_text()), "body"))
    current_runtime().log.signal(Signal(ref.key, event.type, event.data))
    return no_content()


@blueprint.get("/v1/streams/<name>/viewers")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.Viewers)
def list_viewers(name: str) -> Response:
    """List who is viewing a stream."""
    return json_answer(Verbatim(all_viewers(current_runtime().db, _ref(name).key)))


@blueprint.post("/v1/streams/<name>/redact")
@requires(Scope.EVENTS_WRITE)
@body(schemas.Redaction)
@answers(204)
def redact_events(name: str, seqs: list[int]) -> Response:
    """Replace some of a stream's events with `stream.redacted`, which has no data."""
    redact(current_runtime().log, _ref(name), seqs)
    return no_content()


@blueprint.delete("/v1/streams/<name>")
@requires(Scope.EVENTS_WRITE)
@answers(204)
def delete_stream(name: str) -> Response:
    """End a stream, and remove its events. Its name can be written again."""
    current_runtime().log.append(writes.delete_write(_ref(name)))
    return no_content()


def stream_start(
    store: Store, ref: StreamRef, start: Start, frames: StreamFrames
) -> tuple[Frames, Cursor]:
    """Place this request's reader in one stream. A host's `stream` comes here too."""
    [stream], seen = store.load(ref), last_event_id()
    cursor = start.cursor(store, stream, parse_position(seen) if seen else None)
    if seen is None and start.since_seq is None:
        # With nothing to send yet, a reconnect would work out "the last N" anew, and miss some.
        needs_id = cursor.after == stream.last_seq or (
            start.last is not None and start.wanted != EVERYTHING
        )
    else:
        needs_id = (cursor.finished and may_be_event_source()) or (not seen and is_from_module())
    frames.opening_id = position_id(cursor) if needs_id else None
    return frames, cursor


def many_start(
    store: Store, tenant: str, given: Sequence[str], start: Start, recall: Recall | None = None
) -> tuple[Frames, *tuple[Cursor, ...]]:
    """Place this request's reader in each of several streams. `recall` is a named reader's."""
    names, seen = sorted(set(given)), last_event_id()
    refs = [stream_ref(tenant, name, "query.stream") for name in names]
    positions = parse_list_id(seen, names, recall)
    cursors = [
        start.cursor(store, each, positions.get(each.ref.name)) for each in store.load(*refs)
    ]
    return ManyFrames(cursors, announce=list(positions) != names), *cursors


def _ref(name: str) -> StreamRef:
    return stream_ref(current_tenant(), name, "path.name")
