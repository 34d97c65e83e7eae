"""The routes for chats: ours behind keys, and a host's behind its own login."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import quote

from flask import Response, request

from arbiter.access.keys import Scope
from arbiter.access.users import user_name
from arbiter.agents.registry import find_agent
from arbiter.api.chats import schemas
from arbiter.api.chats.frames import FRAME_ID, ChatFrames, NoticeFrames, stored_answer
from arbiter.api.chats.schemas import ChatOptions, UserQuery, read_post
from arbiter.conversations.chats import Chats, Reply, of_tenant
from arbiter.conversations.conversation import Conversation, Owner
from arbiter.conversations.posts import Post
from arbiter.conversations.service import KEPT_NOTICES, notices_ref
from arbiter.conversations.starts import Start, Starts
from arbiter.errors import Invalid, SetupError, Unauthorized
from arbiter.formats import jsontext
from arbiter.formats.jsontext import Verbatim
from arbiter.live.follow import Cursor
from arbiter.runs.checkpoints import waiting_of
from arbiter.runs.executor import Executor
from arbiter.store.idempotency import Idempotency
from arbiter.web.answers import answers, event_stream, json_answer, may_stream, no_content, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import idempotency
from arbiter.web.cors import allow_cookies, refuse_other_sites
from arbiter.web.current import current_installation, current_runtime
from arbiter.web.errors import NOT_EVENT_SOURCE, ErrorShape
from arbiter.web.inputs import body, errors_located_in, query, reads
from arbiter.web.sse import (
    check_within,
    last_event_id,
    last_id_location,
    parse_seq,
    reader_admitted,
    sse_response,
)
from arbiter.web.uploads import forget_body

#: How long after its end a chat's answer is still replayed to a newly opened page.
RESUME_MS = 60_000
#: The files that a browser may show in place. Any other could run a script, and is a download.
_SHOWN = re.compile(r"image/(png|jpeg|gif|webp|avif)|(audio|video)/(mpeg|mp4|ogg|wav|webm)")
_TURN, _TURN_WITH_AGENT = schemas.TurnIn(), schemas.TurnWithAgent()
#: A route of a host's blueprint: its method, rule, endpoint and view. The view is given `chats`.
Route = tuple[str, str, str, Callable[..., Response]]


def chat_api(name: str) -> Api:
    api = Api(name, ErrorShape.MESSAGE)

    @api.before_request
    def guard() -> None:
        # The SDK's client would take the 200 that keeps an EventSource trying for a whole answer.
        if not str(request.endpoint).endswith((".list", ".list_chats")):
            request.environ[NOT_EVENT_SOURCE] = True
        refuse_other_sites()

    @api.after_request
    def forbid_caching(response: Response) -> Response:
        # One URL is another chat for each user, and a browser's Back would show an old one.
        response.headers["Cache-Control"] = "no-store"
        return response

    return api


blueprint = chat_api("chats")


def keys_chats(user: str | None = None) -> Chats:
    return Chats(current_runtime(), Owner(current_tenant(), user))


@blueprint.post("/v1/chat")
@requires(Scope.AGENTS_RUN)
@reads(schemas.TurnWithAgent)
@streams
def send_to_chat() -> Response:
    """Start an agent on a conversation, and stream its answer as the AI SDK's chunks."""
    post = read_post(_TURN_WITH_AGENT, None)
    return _send(keys_chats(), ChatOptions(post.body.get("agent", "index")), post)


@blueprint.get("/v1/chat")
@requires(Scope.EVENTS_READ)
@query(schemas.ChatListQuery)
@answers(200, schemas.ChatList)
@may_stream
def list_chats(all_users: bool, user: str | None, **asked: Any) -> Response:
    """List or search chats, the latest first, or follow their changes."""
    if not all_users:
        return _list(keys_chats(user), **asked)
    if asked["follow"]:
        raise Invalid("query.follow", "follows one user's chats, not those of all users")
    with errors_located_in("query"):
        tenants = partial(of_tenant, current_runtime(), current_tenant(), user, asked["state"])
        return _page(*tenants(asked["q"], asked["limit"], asked["before"]))


@blueprint.get("/v1/chat/<chat_id>")
@requires(Scope.EVENTS_READ)
@query(UserQuery)
@answers(200, schemas.Conversation)
def get_chat(chat_id: str, user: str | None) -> Response:
    """Read a chat's messages, with its latest answer once that has ended."""
    return _show(keys_chats(user), chat_id)


@blueprint.get("/v1/chat/<chat_id>/turns")
@requires(Scope.EVENTS_READ)
@query(schemas.TurnListQuery)
@answers(200, schemas.TurnList)
def list_turns(chat_id: str, user: str | None, limit: int, before: str | None) -> Response:
    """List a chat's messages on every branch and all its runs, the newest first."""
    with errors_located_in("query"):
        chat, turns, has_more = keys_chats(user).turns(chat_id, limit, before)
    return json_answer({"chat": chat.describe(), "turns": turns, "has_more": has_more})


@blueprint.patch("/v1/chat/<chat_id>")
@requires(Scope.EVENTS_WRITE, Scope.EVENTS_READ)
@query(UserQuery)
@body(schemas.ChatChange)
@answers(200, schemas.Conversation)
def change_chat(chat_id: str, user: str | None, title: str | None, version: str | None) -> Response:
    """Rename a chat, or switch it to the branch of another version of a message."""
    return _change(keys_chats(user), chat_id, title, version)


@blueprint.get("/v1/chat/<chat_id>/stream")
@requires(Scope.EVENTS_READ)
@query(UserQuery)
@streams
def resume_chat(chat_id: str, user: str | None) -> Response:
    """Follow a chat's latest answer from its start, or any of its answers from an id."""
    return _resume(keys_chats(user), chat_id)


@blueprint.post("/v1/chat/<chat_id>/stop")
@requires(Scope.AGENTS_RUN, Scope.EVENTS_WRITE, either=True)
@query(UserQuery)
@answers(204)
def stop_chat(chat_id: str, user: str | None) -> Response:
    """Cancel a chat's latest answer, if it is still going."""
    return stop(keys_chats(user), chat_id)


@blueprint.delete("/v1/chat/<chat_id>")
@requires(Scope.EVENTS_WRITE)
@query(UserQuery)
@answers(204)
def delete_chat(chat_id: str, user: str | None) -> Response:
    """Remove a chat, with its runs."""
    return _delete(keys_chats(user), chat_id)


def hosts_routes(options: ChatOptions) -> list[Route]:
    """List the routes that are the AI SDK's own in a `chat_blueprint`."""

    def send(chats: Chats) -> Response:
        files = partial(files_url, request.path) if options.history == "server" else None
        return _send(chats, options, read_post(_TURN, files))

    return [("POST", "", "send", send), ("GET", "/<chat_id>/stream", "resume", _resume)]


def hosts_blueprint(
    options: ChatOptions, wire: list[Route], user: Callable[[], object], tenant: str
) -> Api:
    """Build a wire's chat routes for a host, where `user()` says whose chats a request sees."""
    if not callable(user):
        raise SetupError("user must be a function, such as lambda: current_user.get_id()")
    api = chat_api(f"chat_{options.agent.replace('.', '_')}")
    api.after_request(allow_cookies)

    def as_user(view: Callable[..., Response]) -> Callable[..., Response]:
        def logged_in(**arguments: Any) -> Response:
            if (name := user_name(user())) is None:
                raise Unauthorized("log in to use this chat")
            return view(chats=Chats(current_runtime(), Owner(tenant, name)), **arguments)

        return logged_in

    routes: list[Route] = [
        *wire,
        ("GET", "", "list", query(schemas.OwnListQuery)(_list)),
        ("GET", "/<chat_id>", "show", _show),
        ("PATCH", "/<chat_id>", "change", body(schemas.ChatChange)(_change)),
        ("DELETE", "/<chat_id>", "delete", _delete),
        ("POST", "/<chat_id>/stop", "stop", stop),
        ("GET", "/<chat_id>/files/<name>", "file", file),
    ]
    for method, rule, endpoint, view in routes:
        api.add_url_rule(rule, endpoint, as_user(view), methods=[method])
    return api


def files_url(home: str, chat_id: str) -> str:
    """Return the URL of a chat's files. `home` is the path that its blueprint's routes share."""
    return f"{quote(request.script_root + home.rstrip('/'))}/{quote(chat_id, safe='')}/files"


def start_turn(
    chats: Chats, options: ChatOptions, post: Post, data: dict[str, Any], once: Idempotency | None
) -> Reply:
    """Give a post to an agent, with `data` for `run.data`. Call it inside `reader_admitted`."""
    runtime, owner = current_runtime(), chats.owner
    if not (post.continued or last_event_id()):  # Those go on with an answer that has begun.
        runtime.service(Executor).check_room()
    agent = find_agent(runtime.installation.agents, options.agent, owner.tenant)
    data = {"user": owner.user, "chat_id": post.chat_id, **data}
    if options.data:
        data["host"] = Verbatim(jsontext.dumps(options.data(), current_installation().to_json))
    forget_body()  # Or the response would keep it for as long as the answer lasts.
    with errors_located_in("body"):
        chats.answer(post)
        start = Start(chats, post, options.rules, data, options.agent, agent, once)
        return runtime.service(Starts).begin(start)


def _send(chats: Chats, options: ChatOptions, post: Post) -> Response:
    once = idempotency(chats.owner.key() if chats.owner.user else None)
    with reader_admitted():  # First, so that a refusal leaves no run behind.
        reply = start_turn(chats, options, post, {"body": post.body}, once)
        return _answer(reply, reply.after, opens=True)


def _resume(chats: Chats, chat_id: str) -> Response:
    """Stream a chat's latest answer, or continue the one that `Last-Event-ID` names.

    A missing chat gets 204, since the SDK's client takes all but 200 and 204 for an error.
    """
    request_id, after = None, 0
    if seen := last_event_id():
        if not (found := FRAME_ID.fullmatch(seen)):
            raise Invalid(last_id_location(), "must be the id of a frame of this chat")
        request_id, after = found[1], int(found[2])
    if not (reply := chats.resume(chat_id, request_id)) or not reply.run:
        return no_content()
    stream = reply.run[1]
    if not seen and stream.closed_at and stream.closed_at < stream.now - RESUME_MS:
        return no_content()
    check_within(stream, after, "last_event_id")
    if waiting_of(stream) and after == stream.last_seq:
        return no_content()
    return _answer(reply, after or reply.after, opens=not after)


def _answer(reply: Reply, after: int, opens: bool) -> Response:
    if reply.run:
        frames = ChatFrames(current_runtime().db, reply if opens else None, *reply.run, after)
        response = sse_response(frames, Cursor(reply.run[1], after, first_page=reply.first_page))
    else:
        response = event_stream(stored_answer(reply))
    response.headers["x-vercel-ai-ui-message-stream"] = "v1"
    return response


def _list(
    chats: Chats, limit: int, before: str | None, q: str | None, state: str | None, follow: bool
) -> Response:
    if follow:
        runtime, seen = current_runtime(), last_event_id()
        [notices] = runtime.log.load(notices_ref(chats.owner))
        after = parse_seq(seen) if seen else notices.last_seq
        notices = runtime.log.remake_if_lost(notices, after, KEPT_NOTICES)
        check_within(notices, after, "last_event_id")
        return sse_response(
            NoticeFrames(after, runtime.settings.cycle_seconds), Cursor(notices, after)
        )
    with errors_located_in("query"):
        return _page(*chats.index(q, limit, before, state))


def _page(found: list[Conversation], has_more: bool) -> Response:
    return json_answer({"chats": [chat.describe() for chat in found], "has_more": has_more})


def _show(chats: Chats, chat_id: str) -> Response:
    chat, messages = chats.show(chat_id)
    shown = {"id": chat_id, "messages": Verbatim.array(messages), "title": chat.title}
    failed = {"error": chat.error} if chat.error else {}
    return json_answer(shown | {"running": chat.describe()["running"]} | failed)


def _change(chats: Chats, chat_id: str, title: str | None, version: str | None) -> Response:
    if title is None and version is None:
        raise Invalid("body", "must have a title or a version")
    with errors_located_in("body"):
        chats.change(chat_id, title, version)
    return _show(chats, chat_id)


def file(chats: Chats, chat_id: str, name: str) -> Response:
    media_type, content = chats.file(chat_id, name)
    response = Response(content, content_type=media_type)
    response.headers["Content-Security-Policy"] = "sandbox; default-src 'none'"
    if not _SHOWN.fullmatch(media_type):
        response.headers["Content-Disposition"] = "attachment"
    return response


def stop(chats: Chats, chat_id: str) -> Response:
    chats.stop(chat_id)
    return no_content()


def _delete(chats: Chats, chat_id: str) -> Response:
    chats.delete(chat_id)
    return no_content()
