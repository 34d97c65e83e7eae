"""The routes that open, write, list and follow sessions."""

import secrets
from functools import partial

from flask import Response

from arbiter.access.keys import Scope
from arbiter.api.sessions import schemas
from arbiter.api.sessions.frames import SessionFrames
from arbiter.api.sessions.schemas import SessionEventIn, SessionPath, describe_session
from arbiter.formats.jsontext import Verbatim
from arbiter.live.follow import Cursor
from arbiter.postgres.database import Transaction
from arbiter.sessions.envelopes import KIND, envelope_plan, seq_of, session_ref
from arbiter.store.append import Change, Write
from arbiter.store.events import Filter
from arbiter.store.log import delete_plan
from arbiter.store.ranges import read_last, read_up_to
from arbiter.store.streams import Stream, find_stream, list_streams
from arbiter.web.answers import answers, json_answer, no_content, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import EventBatch, idempotency
from arbiter.web.current import current_runtime
from arbiter.web.inputs import body, errors_located_in, path, query, reads
from arbiter.web.sse import check_within, last_event_id, last_id_location, sse_response

blueprint = Api("sessions")


@blueprint.post("/v1/sessions")
@requires(Scope.EVENTS_WRITE)
@body(schemas.OpenSession)
@answers(201, schemas.Session)
def open_session(title: str | None) -> Response:
    """Open a session."""

    def plan(_tx: Transaction, session: Stream) -> Change:
        session = session._replace(present=True).with_details(title=title, status="started")
        return Change(session, (), describe_session(session._replace(updated_at=session.now)))

    ref = session_ref(current_tenant(), f"sess_{secrets.token_hex(16)}")
    return json_answer(current_runtime().log.create(ref, plan, idempotency()), 201)


@blueprint.get("/v1/sessions")
@requires(Scope.EVENTS_READ)
@query(schemas.SessionListQuery)
@answers(200, schemas.SessionList)
def list_sessions(limit: int, before: str | None) -> Response:
    """List sessions, newest first."""
    db, tenant = current_runtime().db, current_tenant()
    before = before and session_ref(tenant, before).name
    with errors_located_in("query"):
        found, has_more = list_streams(db, tenant, KIND, before=before, limit=limit)
    return json_answer({"data": list(map(describe_session, found)), "has_more": has_more})


@blueprint.get("/v1/sessions/<session_id>")
@requires(Scope.EVENTS_READ)
@path(SessionPath)
@answers(200, schemas.Session)
def get_session(session_id: str) -> Response:
    """Describe a session."""
    return json_answer(describe_session(_find(session_id)))


@blueprint.delete("/v1/sessions/<session_id>")
@requires(Scope.EVENTS_WRITE)
@path(SessionPath)
@answers(204)
def delete_session(session_id: str) -> Response:
    """End a session's readers, and remove it."""
    current_runtime().log.append(Write(session_ref(current_tenant(), session_id), delete_plan))
    return no_content()


@blueprint.post("/v1/sessions/<session_id>/events")
@requires(Scope.EVENTS_WRITE)
@path(SessionPath)
@reads(SessionEventIn, [SessionEventIn])
@answers(201, schemas.Receipts)
def append_to_session(session_id: str) -> Response:
    """Append events."""
    batch = EventBatch(frozenset({"type", "data", "context"}))
    plan = partial(envelope_plan, [schemas.session_event(where, item) for where, item in batch])
    write = Write(session_ref(current_tenant(), session_id), plan, False, idempotency(), batch.size)
    return json_answer(current_runtime().log.append(write), 201)


@blueprint.get("/v1/sessions/<session_id>/sse")
@requires(Scope.EVENTS_READ, public=True)
@path(SessionPath)
@query(schemas.FollowSessionQuery)
@streams
def follow_session(
    session_id: str, since_id: str | None, after_sequence: int | None, wanted: Filter
) -> Response:
    """Replay a session's events, then follow it live."""
    session = _find(session_id)
    if seen := last_event_id():
        after = seq_of(current_runtime().db, session, seen, last_id_location())
    else:
        after = _later_cursor(session, since_id, after_sequence)
        check_within(session, after, "after_sequence")
    frames = SessionFrames(current_runtime().settings.cycle_seconds, after)
    return sse_response(frames, Cursor(session, after), wanted=wanted)


@blueprint.get("/v1/sessions/<session_id>/events")
@requires(Scope.EVENTS_READ, public=True)
@path(SessionPath)
@query(schemas.SessionPageQuery)
@answers(200, schemas.SessionPage)
def page_session(
    session_id: str,
    since_id: str | None,
    wanted: Filter,
    after_sequence: int | None,
    before_sequence: int | None,
    limit: int,
) -> Response:
    """Read a page of events: the newest, unless a forward cursor is given."""
    db, session = current_runtime().db, _find(session_id)
    upto = (
        session.last_seq if before_sequence is None else min(session.last_seq, before_sequence - 1)
    )
    if since_id or after_sequence is not None:
        after = _later_cursor(session, since_id, after_sequence)
        page, has_more = read_up_to(db, session.ref, after, limit, wanted, upto)
    else:
        page, has_more = read_last(db, session, limit, wanted, upto)
    return json_answer({"data": Verbatim.array(page.data), "has_more": has_more})


def _later_cursor(session: Stream, since_id: str | None, after_sequence: int | None) -> int:
    since = seq_of(current_runtime().db, session, since_id, "query.since_id")
    return max(since, after_sequence or 0)


def _find(session_id: str) -> Stream:
    return find_stream(current_runtime().db, session_ref(current_tenant(), session_id))
