"""The routes for chats: ours behind keys, and a host's behind its own login."""

from collections.abc import Callable
from uuid import UUID

from flask import Response, request

from arbiter.access.keys import Scope
from arbiter.api.chats import schemas
from arbiter.api.chats.operations import Chats
from arbiter.api.chats.schemas import read_turn
from arbiter.errors import Unauthorized
from arbiter.web.answers import answers, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import idempotency
from arbiter.web.cors import allow_cookies, refuse_other_sites
from arbiter.web.errors import NOT_EVENT_SOURCE, ErrorShape
from arbiter.web.inputs import query, reads
from arbiter.web.schemas import ListQuery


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
    return Chats(current_tenant(), None)


@blueprint.post("/v1/chat")
@requires(Scope.AGENTS_RUN)
@reads(schemas.TurnWithAgent)
@streams
def send_to_chat() -> Response:
    """Start an agent on a conversation, and stream its answer as the AI SDK's chunks."""
    turn = read_turn(schemas.TurnWithAgent(), None)
    return _tenants_chats().send(turn.body.get("agent", "index"), turn, idempotency())


@blueprint.get("/v1/chat")
@requires(Scope.EVENTS_READ)
@query(schemas.ChatListQuery)
@answers(200, schemas.ChatList)
def list_chats(limit: int, before: str | None, all_users: bool) -> Response:
    """List chats, the most recently written to first. `all_users` adds those of a host's users."""
    chats = _tenants_chats()
    return chats.index_of_all_users(limit, before) if all_users else chats.index(limit, before)


@blueprint.get("/v1/chat/<chat_id>")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.Conversation)
def get_chat(chat_id: str) -> Response:
    """Read a chat's messages, with its latest answer once that has ended."""
    return _tenants_chats().show(chat_id)


@blueprint.get("/v1/chat/<chat_id>/stream")
@requires(Scope.EVENTS_READ)
@streams
def resume_chat(chat_id: str) -> Response:
    """Follow a chat's latest answer from its start, or any of its answers from an id."""
    return _tenants_chats().resume(chat_id)


@blueprint.post("/v1/chat/<chat_id>/stop")
@requires(Scope.AGENTS_RUN, Scope.EVENTS_WRITE, either=True)
@answers(204)
def stop_chat(chat_id: str) -> Response:
    """Cancel a chat's latest answer, if it is still going."""
    return _tenants_chats().stop(chat_id)


@blueprint.delete("/v1/chat/<chat_id>")
@requires(Scope.EVENTS_WRITE)
@answers(204)
def delete_chat(chat_id: str) -> Response:
    """Remove a chat, with its runs."""
    return _tenants_chats().delete(chat_id)


def hosts_blueprint(agent: str, user: Callable[[], object], tenant: str) -> Api:
    api = _chat_api(f"chat_{agent.replace('.', '_')}")
    api.after_request(allow_cookies)

    def name() -> str:
        if (found := user()) is None or found is False or found == "":
            raise Unauthorized("log in to use this chat")
        # Another object's text may be its address in memory, which the next user's gets too.
        if not isinstance(found, str | int | UUID):
            raise TypeError("a chat's user() must return a str, an int, a UUID or None")
        return str(found)

    def send() -> Response:
        who = name()
        return Chats(tenant, who).send(agent, read_turn(schemas.TurnIn(), who))

    def on_chat(operation: Callable[[Chats, str], Response]) -> Callable[[str], Response]:
        return lambda chat_id: operation(Chats(tenant, name()), chat_id)

    index = query(ListQuery)(lambda limit, before: Chats(tenant, name()).index(limit, before))
    api.add_url_rule("", "send", send, methods=["POST"])
    api.add_url_rule("", "list", index)
    api.add_url_rule("/<chat_id>", "show", on_chat(Chats.show))
    api.add_url_rule("/<chat_id>", "delete", on_chat(Chats.delete), methods=["DELETE"])
    api.add_url_rule("/<chat_id>/stream", "resume", on_chat(Chats.resume))
    api.add_url_rule("/<chat_id>/stop", "stop", on_chat(Chats.stop), methods=["POST"])
    return api
