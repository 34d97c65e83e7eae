"""The routes for agent runs, which the wire calls requests."""

from typing import Any

from flask import Response

from arbiter.access.keys import Scope
from arbiter.agents.registry import find_agent
from arbiter.api.runs import schemas
from arbiter.api.runs.frames import RunFrames
from arbiter.conversations.conversation import Owner
from arbiter.conversations.transcript import describe_with_chats
from arbiter.errors import Conflict, Invalid, NotFound
from arbiter.formats import jsontext
from arbiter.formats.checks import payload
from arbiter.formats.jsontext import Verbatim
from arbiter.formats.output import run_event
from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames
from arbiter.runs.checkpoints import check_name
from arbiter.runs.executor import Executor
from arbiter.runs.inputs import check_length, is_deferred, load_input, make_input
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import CANCELED, KIND, open_for_producer, run_ref
from arbiter.runs.questions import Questions, list_paused
from arbiter.runs.timeline import timeline
from arbiter.store.idempotency import create_once
from arbiter.store.log import Store
from arbiter.store.streams import Stream, StreamRef, find_stream, list_streams
from arbiter.web.answers import answers, json_answer, no_content, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import Batch, EventBatch, body_text, idempotency, json_object
from arbiter.web.current import current_installation, current_runtime
from arbiter.web.errors import ErrorShape, may_be_event_source
from arbiter.web.feeds import is_from_module
from arbiter.web.inputs import body, errors_located_in, load, query, reads
from arbiter.web.schemas import Appended, EventIn, ListQuery
from arbiter.web.sse import check_within, last_event_id, parse_seq, reader_admitted, sse_response

blueprint = Api("runs", ErrorShape.MESSAGE)

_ORCHESTRATE = schemas.Orchestrate()


@blueprint.post("/v1/orchestrate")
@requires(Scope.AGENTS_RUN)
@reads(schemas.Orchestrate)
@streams
def orchestrate() -> Response:
    """Start an agent and stream its run, which outlives the connection."""
    runtime, tenant, opened = current_runtime(), current_tenant(), None
    executor = runtime.service(Executor)
    if not last_event_id():
        executor.check_room()
    name, input_json = _asked()

    def create() -> str:
        nonlocal opened
        if last_event_id():  # The cursor is of another run, and would hide the start of this one.
            raise Invalid("Last-Event-ID", "resumes a run only with its Idempotency-Key")
        opened = launcher.open(name, agent, run_ref(tenant), input_json)
        return opened.ref.name

    with reader_admitted():  # First, so that a refusal leaves no run behind.
        agent, once = find_agent(runtime.installation.agents, name, tenant), idempotency()
        with executor.launching() as launcher:
            request_id = create_once(launcher.tx, once, create)
        if opened:  # It asks the database nothing more, so a run that began gets its response.
            cursor = Cursor(opened, 0, first_page=launcher.openings.get(opened.id))
            response = sse_response(RunFrames(None, merges=False), cursor)
        else:
            response = sse_response(*run_start(runtime.log, run_ref(tenant, request_id), 0, True))
    response.headers["X-Request-Id"] = request_id
    return response


def _asked() -> tuple[str, str]:
    """Read the agent's name and the run's input from the request's body."""
    body = json_object(body_text(), Batch("messages", check_length))
    messages = body.pop("messages", None)
    asked = load(_ORCHESTRATE, body, "body")
    if ("message" in asked) == (messages is not None):
        raise Invalid("body.message", "is required, or else messages, but not both")
    if messages is not None and not (isinstance(messages, list) and messages):
        raise Invalid("body.messages", 'must be a list of one or more {"role", "content"}')
    input_json = make_input(
        asked.get("message", messages), asked.get("data"), where="body.messages"
    )
    return asked["agent"], input_json


@blueprint.get("/v1/agents")
@requires(Scope.AGENTS_RUN, Scope.EVENTS_READ, either=True)
@answers(200, schemas.AgentList)
def list_agents() -> Response:
    """List the names of the agents that this tenant may run."""
    agents, tenant = current_installation().agents, current_tenant()
    return json_answer({"agents": sorted(name for name in agents if agents[name].allows(tenant))})


@blueprint.post("/v1/requests")
@requires(Scope.EVENTS_WRITE)
@body(schemas.OpenRequest)
@answers(201, schemas.OneRequest)
def open_request(agent_id: str, lease_seconds: float) -> Response:
    """Open a run for an outside producer."""
    log, tenant = current_runtime().log, current_tenant()
    opened = open_for_producer(log, tenant, agent_id, lease_seconds, idempotency())
    return json_answer({"request": opened}, 201)


@blueprint.get("/v1/requests")
@requires(Scope.EVENTS_READ)
@query(ListQuery)
@answers(200, schemas.RequestList)
def list_requests(limit: int, before: str | None) -> Response:
    """List runs, newest first."""
    db = current_runtime().db
    with errors_located_in("query"):
        found, has_more = list_streams(db, current_tenant(), KIND, before=before, limit=limit)
    return _page(found, has_more)


@blueprint.get("/v1/questions")
@requires(Scope.EVENTS_READ)
@query(schemas.QuestionListQuery)
@answers(200, schemas.RequestList)
def list_questions(limit: int, before: str | None, user: str | None) -> Response:
    """List the runs that wait for an answer, newest first."""
    db, tenant = current_runtime().db, current_tenant()
    user_key = None if user is None else Owner(tenant, user).key()
    with errors_located_in("query"):
        found, has_more = list_paused(db, tenant, user_key, before, limit)
    return _page(found, has_more)


def _page(runs: list[Stream], has_more: bool) -> Response:
    described = describe_with_chats(current_runtime().db, runs)
    return json_answer({"requests": list(described.values()), "has_more": has_more})


@blueprint.get("/v1/requests/<request_id>")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.RequestWithInput)
def get_request(request_id: str) -> Response:
    """Describe a run, and what it was asked."""
    db = current_runtime().db
    stream = find_stream(db, run_ref(current_tenant(), request_id))
    input_json = load_input(db, stream.id)
    if input_json and is_deferred(input_json):
        messages, data, *_ = current_runtime().service(Runs).load_input(request_id, input_json)
        input_json = jsontext.dumps({"messages": messages, "data": data}, nan_as_null=True)
    asked = {"input": Verbatim(input_json)} if input_json else {}
    return json_answer({"request": describe_with_chats(db, [stream])[request_id], **asked})


@blueprint.get("/v1/requests/<request_id>/timeline")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.Timeline)
def get_timeline(request_id: str) -> Response:
    """List a run's attempts, steps and questions, each with its start and its end."""
    with current_runtime().db.snapshot() as tx:
        spans, has_more = timeline(
            tx, run := find_stream(tx, run_ref(current_tenant(), request_id))
        )
    line = {"spans": list(map(vars, spans)), "now": run.now, "ended": run.closed}
    return json_answer(line | {"has_more": has_more})


@blueprint.delete("/v1/requests/<request_id>")
@requires(Scope.EVENTS_WRITE)
@answers(204)
def delete_request(request_id: str) -> Response:
    """End a run's readers, and remove it."""
    current_runtime().service(Runs).delete(run_ref(current_tenant(), request_id))
    return no_content()


@blueprint.get("/v1/requests/<request_id>/events")
@requires(Scope.EVENTS_READ, public=True)
@query(schemas.FollowRunQuery)
@streams
def follow_request(request_id: str, since_seq: int) -> Response:
    """Replay a run's events after `since_seq`, then follow it until its `done`."""
    ref = run_ref(current_tenant(), request_id)
    return sse_response(*run_start(current_runtime().log, ref, since_seq, merges=True))


@blueprint.post("/v1/requests/<request_id>/events")
@requires(Scope.EVENTS_WRITE)
@reads(EventIn, [EventIn])
@answers(201, Appended)
def append_to_request(request_id: str) -> Response:
    """Append a producer's events, and renew its lease."""
    events = [run_event(item.get("type"), item["data"], where) for where, item in EventBatch()]
    if any(event.type == "done" for event in events[:-1]):
        raise Invalid("body", "done must be the last event of a request")
    ref = run_ref(current_tenant(), request_id)
    return json_answer(current_runtime().service(Runs).produce(ref, events, idempotency()), 201)


@blueprint.post("/v1/requests/<request_id>/heartbeat")
@requires(Scope.EVENTS_WRITE)
@answers(204)
def renew_request(request_id: str) -> Response:
    """Renew a producer's lease."""
    current_runtime().service(Runs).produce(run_ref(current_tenant(), request_id), [])
    return no_content()


@blueprint.post("/v1/requests/<request_id>/cancel")
@requires(Scope.AGENTS_RUN, Scope.EVENTS_WRITE, either=True)
@answers(200, schemas.Cancelled)
def cancel_request(request_id: str) -> Response:
    """Cancel a run, whichever worker executes it."""
    try:
        current_runtime().service(Runs).end(run_ref(current_tenant(), request_id), CANCELED)
    except (Conflict, NotFound) as refusal:
        reason = str(refusal)
        refused = {"request_id": request_id, "cancelled": False, "reason": reason, "error": reason}
        return json_answer(refused, 404)
    return json_answer({"request_id": request_id, "cancelled": True})


@blueprint.post("/v1/requests/<request_id>/answers")
@requires(Scope.AGENTS_RUN)
@body(schemas.AnswerIn)
@answers(200, schemas.Answered)
def answer_request(request_id: str, name: str, value: Any) -> Response:
    """Answer a durable run's question. It is 409 if that was decided otherwise."""
    questions, ref = current_runtime().service(Questions), run_ref(current_tenant(), request_id)
    with errors_located_in("body"):
        answer = ref, check_name(name), payload(value, "value")
        if not (questions.answer(*answer) or questions.stands(*answer)):
            raise Conflict(f"the question {name!r} has been decided already")
    return json_answer({"request_id": request_id, "name": name})


def run_start(store: Store, ref: StreamRef, since_seq: int, merges: bool) -> tuple[Frames, Cursor]:
    """Place this request's reader in a run. With `merges`, a replay joins neighbouring deltas."""
    seen = last_event_id()
    after = parse_seq(seen) if seen else since_seq
    stream = store.load(ref)[0].or_not_found()
    check_within(stream, after, "since_seq")
    cursor = Cursor(stream, after)
    # With nothing to send, a browser still needs an id to come back with, to be told 204.
    opening_id = stream.last_seq if cursor.finished and may_be_event_source() else None
    if after and not seen and not cursor.finished and is_from_module():
        opening_id = after
    return RunFrames(opening_id, merges), cursor
