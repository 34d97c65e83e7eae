"""The chat routes: Arbiter's own behind keys, and a host app's behind its login."""

import re
from collections.abc import Callable

from flask import Response, request

from arbiter.access.keys import Scope
from arbiter.access.users import user_name
from arbiter.api.chats import schemas
from arbiter.api.chats.frames import ChatFrames
from arbiter.api.chats.schemas import describe_chat, read_turn
from arbiter.conversations.chats import Chats, Turn
from arbiter.conversations.models import Chat
from arbiter.errors import Invalid, Unauthorized
from arbiter.live.follow import Cursor
from arbiter.store.idempotency import Idempotency
from arbiter.store.streams import Stream
from arbiter.web.answers import answers, json_answer, no_content, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import idempotency
from arbiter.web.cors import allow_cookies, refuse_other_sites
from arbiter.web.current import current_runtime
from arbiter.web.errors import NOT_EVENT_SOURCE, ErrorShape
from arbiter.web.inputs import errors_located_in, query, reads
from arbiter.web.schemas import ListQuery
from arbiter.web.sse import (
    check_within,
    last_event_id,
    last_id_location,
    reader_admitted,
    sse_response,
)

#: How long after its end a chat's answer is still replayed to a newly opened page.
RESUME_MS = 60_000


def _chat_api(name: str) -> Api:
    api = Api(name, ErrorShape.MESSAGE)

    @api.before_request
    def guard() -> None:
        # The SDK's client would take the 200 that keeps an EventSource trying for a whole answer.
        request.environ[NOT_EVENT_SOURCE] = True
        refuse_other_sites()

    @api.after_request
    def forbid_caching(response: Response) -> Response:
        # One URL is another chat for each user, and a browser's Back would show an old one.
        response.headers["Cache-Control"] = "no-store"
        return response

    return api


blueprint = _chat_api("chats")


def _tenants_chats() -> Chats:
    return Chats(current_runtime(), current_tenant(), None)


@blueprint.post("/v1/chat")
@requires(Scope.AGENTS_RUN)
@reads(schemas.TurnWithAgent)
@streams
def send_to_chat() -> Response:
    """Start an agent on a conversation, and stream its answer as the AI SDK's chunks."""
    turn = read_turn(schemas.TurnWithAgent(), None)
    return _send(_tenants_chats(), turn.body.get("agent", "index"), turn, idempotency())


@blueprint.get("/v1/chat")
@requires(Scope.EVENTS_READ)
@query(schemas.ChatListQuery)
@answers(200, schemas.ChatList)
def list_chats(limit: int, before: str | None, all_users: bool) -> Response:
    """List chats, the most recently written to first. `all_users` adds those of a host's users."""
    chats = _tenants_chats()
    return _list(chats.index_of_all_users if all_users else chats.index, limit, before)


@blueprint.get("/v1/chat/<chat_id>")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.Conversation)
def get_chat(chat_id: str) -> Response:
    """Read a chat's messages, with its latest answer once that has ended."""
    return _show(_tenants_chats(), chat_id)


@blueprint.get("/v1/chat/<chat_id>/stream")
@requires(Scope.EVENTS_READ)
@streams
def resume_chat(chat_id: str) -> Response:
    """Follow a chat's latest answer from its start, or any of its answers from an id."""
    return _resume(_tenants_chats(), chat_id)


@blueprint.post("/v1/chat/<chat_id>/stop")
@requires(Scope.AGENTS_RUN, Scope.EVENTS_WRITE, either=True)
@answers(204)
def stop_chat(chat_id: str) -> Response:
    """Cancel a chat's latest answer, if it is still going."""
    return _stop(_tenants_chats(), chat_id)


@blueprint.delete("/v1/chat/<chat_id>")
@requires(Scope.EVENTS_WRITE)
@answers(204)
def delete_chat(chat_id: str) -> Response:
    """Remove a chat, with its runs."""
    return _delete(_tenants_chats(), chat_id)


def hosts_blueprint(agent: str, user: Callable[[], object], tenant: str) -> Api:
    """Build the chat routes for a host app, where `user()` says whose chats a request sees."""
    api = _chat_api(f"chat_{agent.replace('.', '_')}")
    api.after_request(allow_cookies)

    def name() -> str:
        if (found := user_name(user())) is None:
            raise Unauthorized("log in to use this chat")
        return found

    def send() -> Response:
        who = name()
        return _send(Chats(current_runtime(), tenant, who), agent, read_turn(schemas.TurnIn(), who))

    def chats() -> Chats:
        who = name()
        return Chats(current_runtime(), tenant, who)

    def on_chat(operation: Callable[[Chats, str], Response]) -> Callable[[str], Response]:
        return lambda chat_id: operation(chats(), chat_id)

    index = query(ListQuery)(lambda limit, before: _list(chats().index, limit, before))
    api.add_url_rule("", "send", send, methods=["POST"])
    api.add_url_rule("", "list", index)
    api.add_url_rule("/<chat_id>", "show", on_chat(_show))
    api.add_url_rule("/<chat_id>", "delete", on_chat(_delete), methods=["DELETE"])
    api.add_url_rule("/<chat_id>/stream", "resume", on_chat(_resume))
    api.add_url_rule("/<chat_id>/stop", "stop", on_chat(_stop), methods=["POST"])
    return api


def _send(chats: Chats, agent: str, turn: Turn, once: Idempotency | None = None) -> Response:
    with reader_admitted():  # First, so that a refusal leaves no run behind.
        return _answer(chats.send(agent, turn, once), 0, turn.continues)


def _resume(chats: Chats, chat_id: str) -> Response:
    """Stream a chat's latest answer, or continue the one that `Last-Event-ID` names.

    A missing chat gets 204, since the SDK's client takes all but 200 and 204 for an error.
    """
    request_id, after = None, 0
    if seen := last_event_id():
        if not (found := re.fullmatch(r"([0-9a-f]{16}):([0-9]{1,18})", seen)):
            raise Invalid(last_id_location(), "must be the id of a frame of this chat")
        request_id, after = found[1], int(found[2])
    if (stream := chats.find_run(chat_id, request_id)) is None:
        return no_content()
    if not seen and stream.closed_at and stream.closed_at < stream.now - RESUME_MS:
        return no_content()
    check_within(stream, after, "last_event_id")
    return _answer(stream, after)


def _answer(stream: Stream, after: int, message_id: str | None = None) -> Response:
    frames = ChatFrames(current_runtime().db, stream.ref, after, message_id)
    response = sse_response(frames, Cursor(stream, after))
    response.headers["x-vercel-ai-ui-message-stream"] = "v1"
    return response


def _list(
    index: Callable[[int, str | None], tuple[list[Chat], bool]], limit: int, before: str | None
) -> Response:
    with errors_located_in("query"):
        found, has_more = index(limit, before)
    return json_answer({"chats": list(map(describe_chat, found)), "has_more": has_more})


def _show(chats: Chats, chat_id: str) -> Response:
    return json_answer(chats.show(chat_id))


def _stop(chats: Chats, chat_id: str) -> Response:
    chats.stop(chat_id)
    return no_content()


def _delete(chats: Chats, chat_id: str) -> Response:
    chats.delete(chat_id)
    return no_content()
