"""The routes that append, page and follow task events."""

from functools import partial

from flask import Response

from arbiter.access.keys import Scope
from arbiter.api.task_events import schemas
from arbiter.api.task_events.frames import TaskFrames
from arbiter.api.task_events.schemas import TaskEnvelope
from arbiter.formats.jsontext import Verbatim
from arbiter.live.follow import Cursor
from arbiter.store.append import Write
from arbiter.store.events import Filter
from arbiter.store.ranges import cursor_before_last, read_up_to
from arbiter.store.streams import load_stream
from arbiter.task_events.outbox import envelope_plan, expired, outbox_ref, seq_of
from arbiter.web.answers import answers, json_answer, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import EventBatch, idempotency
from arbiter.web.current import current_runtime
from arbiter.web.errors import ErrorShape
from arbiter.web.inputs import query, reads
from arbiter.web.sse import last_event_id, sse_response

blueprint = Api("task_events", ErrorShape.CODED)


@blueprint.post("/task-events")
@requires(Scope.EVENTS_WRITE)
@reads(*schemas.EVENTS_IN, schemas.EVENTS_IN)
@answers(201, [TaskEnvelope, [TaskEnvelope]])
def append_task_events() -> Response:
    """Add events to the outbox, and answer with their envelopes."""
    batch = EventBatch(frozenset({"type", "data", "traceId"}))
    plan = partial(envelope_plan, [schemas.task_event(where, item) for where, item in batch])
    write = Write(outbox_ref(current_tenant()), plan, True, idempotency(), batch.size)
    envelopes = current_runtime().log.append(write)
    return json_answer(envelopes[0] if batch.single else envelopes, 201)


@blueprint.get("/task-events/stream")
@requires(Scope.EVENTS_READ, public=True)
@query(schemas.FollowTasksQuery)
@streams
def follow_task_events(
    cursor: str | None, wanted: Filter, heartbeat_seconds: int, last: int
) -> Response:
    """Follow the outbox live, after replaying from a cursor, or the last few events."""
    runtime, cursor = current_runtime(), last_event_id() or cursor
    hours = runtime.settings.task_replay_hours
    outbox = load_stream(runtime.db, outbox_ref(current_tenant()))
    if cursor:
        after = seq_of(runtime.db, outbox, cursor, hours)
    else:
        after = cursor_before_last(runtime.db, outbox, last, outbox.last_seq, wanted)
    frames = TaskFrames(outbox.ref, heartbeat_seconds, live_from=None if cursor else after)
    response = sse_response(frames, Cursor(outbox, after), wanted=wanted)
    response.headers["X-AgentRail-Replay-Window-Hours"] = f"{hours:g}"
    response.headers["X-AgentRail-Stream-Heartbeat-Seconds"] = str(heartbeat_seconds)
    response.headers["X-AgentRail-Resume-Mode"] = "replay_then_live" if cursor or last else "live"
    return response


@blueprint.get("/task-events")
@requires(Scope.EVENTS_READ, public=True)
@query(schemas.TaskPageQuery)
@answers(200, schemas.TaskPage)
def page_task_events(cursor: str | None, wanted: Filter, limit: int) -> Response:
    """Read a page of the outbox, from a cursor or from its oldest event."""
    runtime, ref = current_runtime(), outbox_ref(current_tenant())
    hours = runtime.settings.task_replay_hours
    after = seq_of(runtime.db, load_stream(runtime.db, ref), cursor, hours) if cursor else 0
    page, has_more = read_up_to(runtime.db, ref, after, limit, wanted)
    if cursor and page.after > after:
        raise expired(hours)
    return json_answer({"data": Verbatim.array(page.data), "has_more": has_more})
