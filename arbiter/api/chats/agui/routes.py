"""The AG-UI routes: one that runs an agent, and those that stand in for CopilotKit's runtime."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from flask import Response, request

from arbiter.access.keys import Scope
from arbiter.api.chats import routes
from arbiter.api.chats.agui import inputs
from arbiter.api.chats.agui.frames import COUNTED_FRAME_ID, AgUiFrames, is_for_the_page, snapshots
from arbiter.api.chats.agui.inputs import Posted, never_asked, read_posted
from arbiter.api.chats.agui.messages import shown, state_in
from arbiter.api.chats.frames import render
from arbiter.api.chats.routes import Route, files_url, keys_chats
from arbiter.api.chats.schemas import ChatOptions
from arbiter.conversations.branching import NothingNew
from arbiter.conversations.chats import Chats, Reply
from arbiter.conversations.files import Attachments
from arbiter.conversations.parts import Message, parts_of
from arbiter.conversations.posts import Post
from arbiter.conversations.tree import STOPPED, digest_of
from arbiter.conversations.turns import Turn, load_branches
from arbiter.errors import Conflict, Invalid, NotFound
from arbiter.formats import jsontext
from arbiter.live.follow import Cursor
from arbiter.postgres.database import Queryable
from arbiter.runs.checkpoints import ASKED
from arbiter.runs.questions import Questions
from arbiter.store.idempotency import Idempotency
from arbiter.store.read import read_all
from arbiter.store.streams import Stream, StreamRef
from arbiter.web.answers import answers, event_stream, json_answer, streams
from arbiter.web.auth import current_grant, current_tenant, requires
from arbiter.web.current import current_runtime
from arbiter.web.inputs import body, errors_located_in, reads
from arbiter.web.sse import (
    check_within,
    last_event_id,
    last_id_location,
    reader_admitted,
    sse_response,
)

#: The agent that CopilotKit asks for unless a page names one.
DEFAULT = "default"
#: The version of CopilotKit's runtime whose routes these are.
RUNTIME_VERSION = "1.85.0"
_QUESTION_ID = re.compile(r"([0-9a-f]{16}):([1-9][0-9]{0,17}):question")

blueprint = routes.chat_api("agui")


@blueprint.post("/v1/agui")
@requires(Scope.AGENTS_RUN)
@reads(inputs.RunAgentInput)
@streams
def run_index() -> Response:
    """Run the agent `index` on a thread, and stream its answer as AG-UI's events."""
    return _run(keys_chats(), ChatOptions("index", "server"))


@blueprint.post("/v1/agui/agent/<agent>/run")
@requires(Scope.AGENTS_RUN)
@reads(inputs.RunAgentInput)
@streams
def run_agent(agent: str) -> Response:
    """Run a named agent on a thread, and stream its answer as AG-UI's events."""
    return _run(keys_chats(), ChatOptions("index" if agent == DEFAULT else agent, "server"))


@blueprint.post("/v1/agui/agent/<agent>/connect")
@requires(Scope.EVENTS_READ)
@reads(inputs.RunAgentInput)
@streams
def connect_to_thread(agent: str) -> Response:
    """Send a thread's messages, and then any answer under way or open question."""
    return _connect(keys_chats())


@blueprint.post("/v1/agui/agent/<agent>/stop/<chat_id>")
@requires(Scope.AGENTS_RUN, Scope.EVENTS_WRITE, either=True)
@answers(204)
def stop_thread(agent: str, chat_id: str) -> Response:
    """Cancel a thread's latest answer, if it is still going."""
    return routes.stop(keys_chats(), chat_id)


@blueprint.get("/v1/agui/info")
@requires(Scope.AGENTS_RUN, Scope.EVENTS_READ, either=True)
@answers(200, inputs.Info)
def describe_agents() -> Response:
    """List the agents, as CopilotKit's runtime does."""
    agents = current_runtime().installation.agents
    return _info([name for name, agent in agents.items() if agent.allows(current_tenant())])


@blueprint.get("/v1/agui/<chat_id>/files/<name>")
@requires(Scope.EVENTS_READ)
@answers(200, "*/*")
def get_thread_file(chat_id: str, name: str) -> Response:
    """Download a file that a message of the thread has attached."""
    return routes.file(keys_chats(), chat_id, name)


def hosts_routes(options: ChatOptions) -> list[Route]:
    """List the routes that are AG-UI's own in a `chat_blueprint`."""

    def of_agent(view: Callable[..., Response]) -> Callable[..., Response]:
        def named(agent: str, **arguments: Any) -> Response:
            if agent not in (DEFAULT, options.agent):
                raise NotFound(f"agent {agent!r} not found")
            return view(**arguments)

        return named

    def stop(chats: Chats, threadId: str) -> Response:
        return routes.stop(chats, threadId)

    run = partial(_run, options=options)
    return [
        ("POST", "", "send", run),
        ("POST", "/stop", "stop_named", body(inputs.ThreadIn)(stop)),
        ("GET", "/info", "info", lambda chats: _info([options.agent])),
        ("POST", "/agent/<agent>/run", "run", of_agent(run)),
        ("POST", "/agent/<agent>/connect", "connect", of_agent(_connect)),
        ("POST", "/agent/<agent>/stop/<chat_id>", "stop_thread", of_agent(routes.stop)),
    ]


def _info(names: list[str]) -> Response:
    agents = {name: {"name": name, "description": ""} for name in (DEFAULT, *names)}
    about = {"version": RUNTIME_VERSION, "mode": "sse", "telemetryDisabled": True}
    return json_answer(about | {"agents": agents})


def _run(chats: Chats, options: ChatOptions) -> Response:
    posted = read_posted()
    if last_event_id():
        return _resume(chats, posted)
    with reader_admitted(), suppress(NothingNew):
        if post := _take(chats, posted):
            named = [chats.owner.key(post.chat_id), posted.run_id, post.messages[-1]]
            once = Idempotency(digest_of(named), "") if post.newest else None
            if (reply := routes.start_turn(chats, options, post, posted.data, once)).run:
                return _follow(posted, reply)
    return _show(chats, posted)


def _connect(chats: Chats) -> Response:
    posted = read_posted()
    return _resume(chats, posted) if last_event_id() else _show(chats, posted)


def _take(chats: Chats, posted: Posted) -> Post | None:
    """Answer the questions that a request names, and return what else it brings, if anything."""
    has_answers = posted.resume or any(message["role"] == "tool" for message in posted.messages)
    thread = _stored(chats, posted.thread_id)[0] if has_answers else []
    answer = posted.answered(thread)
    questions = [
        (*_question(chats, posted, n), entry["payload"] if entry["status"] == "resolved" else None)
        for n, entry in enumerate(posted.resume)
        if entry["interruptId"].endswith(":question")
    ]
    answers = [answer] if answer else []
    known = [message.get("id") for message in thread if posted.resume]
    if posted.ends_with_user and posted.messages[posted.newest_at]["id"] not in known:
        attachments = Attachments(files_url(_home(), posted.thread_id))
        news = [*answers, posted.user_message(attachments)]
        # A new `runId` for a message that is stored already asks for another answer to it.
        return Post(posted.thread_id, news, regenerates=True, attachments=attachments)
    for ref, name, value in questions:
        with suppress(Conflict), errors_located_in("body.resume"):  # The run may have ended.
            current_runtime().service(Questions).answer(ref, name, jsontext.dumps(value))
    return Post(posted.thread_id, answers) if answer and not questions else None


def _home() -> str:
    """Return the path of a request that runs an agent, less any `/agent/<agent>/run`."""
    path = request.path.rstrip("/")
    return path.rsplit("/", 3)[0] if "agent" in (request.view_args or ()) else path


def _question(chats: Chats, posted: Posted, n: int) -> tuple[StreamRef, str]:
    """Find the run and the name of the question that an entry of `resume` answers."""
    found = _QUESTION_ID.fullmatch(posted.resume[n]["interruptId"])
    if found and (reply := chats.resume(posted.thread_id, found[1])) and reply.run:
        stream, seq = reply.run[1], int(found[2])
        for event in next(read_all(current_runtime().db, stream.ref, seq - 1)):
            if (event.seq, event.type) == (seq, ASKED) and stream.details.get("durable"):
                asked = jsontext.loads(event.data)
                if is_for_the_page(asked["data"]):
                    return stream.ref, asked["name"]
    raise never_asked(n)


def _show(chats: Chats, posted: Posted) -> Response:
    """Send the thread, and follow its answer if that has yet to end."""
    reply = chats.resume(posted.thread_id, None)
    if reply and reply.run and not reply.run[1].closed:
        return _follow(posted, reply, restores=not posted.resume)
    if not _may_read():
        raise NothingNew
    client, (thread, error) = posted.client, _stored(chats, posted.thread_id)
    last = next((each for each in reversed(thread) if each["role"] != "system"), {})
    ended_early = error or last.get("status") == STOPPED
    events = [
        client.event("RUN_STARTED"),
        *snapshots(shown(thread), posted.ids),
        *state_in(thread),
        client.ended_early(error) if ended_early else client.finished(last),
    ]
    return event_stream(render(events))


def _follow(posted: Posted, reply: Reply, restores: bool = False) -> Response:
    """Stream an answer from where it last woke. With `restores`, the stored state comes first."""
    assert reply.run
    (turn, stream), frames = reply.run, _frames(posted, reply.run, reply.after)
    branch = _branch(current_runtime().db, turn) if _may_read() else None
    earlier = posted.up_to_newest if branch is None else shown(branch)
    is_new = reply.first_page and not parts_of(jsontext.loads(turn.base))
    had = None if is_new and posted.is_in_step(earlier) else posted.ids
    frames.begin(earlier, had, branch if restores else None)
    return sse_response(frames, Cursor(stream, reply.after, first_page=reply.first_page))


def _resume(chats: Chats, posted: Posted) -> Response:
    """Go on with a response that was cut, after the frame that `Last-Event-ID` names."""
    if not (found := COUNTED_FRAME_ID.fullmatch(last_event_id() or "")):
        raise Invalid(last_id_location(), "must be the id of a frame of this thread")
    if not (reply := chats.resume(posted.thread_id, found[1])) or not reply.run:
        raise NotFound("the answer is gone")
    check_within(reply.run[1], after := int(found[2]), "last_event_id")
    frames = _frames(posted, reply.run, after)
    frames.resume(int(found[3] or 0))
    return sse_response(frames, Cursor(reply.run[1], after))


def _frames(posted: Posted, run: tuple[Turn, Stream], after: int) -> AgUiFrames:
    db, may_read = current_runtime().db, _may_read()

    def earlier() -> list[Message]:
        return shown(_branch(db, run[0])) if may_read else posted.up_to_newest

    return AgUiFrames(db, posted.client, run, after, earlier)


def _branch(db: Queryable, turn: Turn) -> list[Message]:
    return list(jsontext.loads(f"[{load_branches(db, [turn.request_id])[0].earlier or ''}]"))


def _stored(chats: Chats, thread_id: str) -> tuple[list[Message], str | None]:
    """Load a thread, and its last answer's error. A thread that does not exist is empty."""
    try:
        chat, texts = chats.show(thread_id)
    except NotFound:
        return [], None
    return list(map(jsontext.loads, texts)), chat.error


def _may_read() -> bool:
    return (grant := current_grant()) is None or Scope.EVENTS_READ in grant.scopes
