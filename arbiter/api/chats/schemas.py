"""Request and response schemas of the chat routes."""

import re
from typing import Any

from marshmallow import INCLUDE, Schema, fields

from arbiter.conversations.chats import Turn
from arbiter.conversations.models import Chat
from arbiter.errors import Invalid, TooLarge
from arbiter.formats.jsontext import TOO_DEEP, to_check, too_deep
from arbiter.formats.times import rfc3339
from arbiter.runs.inputs import check_length, make_input, text_of
from arbiter.web.bodies import Batch, body_text, json_object
from arbiter.web.inputs import load
from arbiter.web.schemas import ListQuery, Pattern, nullable, object_of
from arbiter.web.wrappings import MAX_BODY_BYTES

#: The most JSON arrays and objects in a conversation. More would take too long to parse.
MAX_NESTS = 1_000_000
TITLE_CHARACTERS = 100
ROLES = ("user", "assistant", "system")


class TurnIn(Schema):
    """The body that `useChat` posts for one turn: the chat's id and all its messages."""

    class Meta:
        unknown = INCLUDE

    id = fields.String(required=True, validate=Pattern(r"^[^/\x00-\x1f]{1,200}$"))
    messages = fields.List(fields.Dict(), required=True)
    trigger = fields.String()
    messageId = fields.String(allow_none=True)


class TurnWithAgent(TurnIn):
    """The body of a turn at `/v1/chat`, which may also name the agent."""

    agent = fields.String(load_default="index")


class ChatListQuery(ListQuery):
    """The query for a page of chats."""

    all_users = fields.Boolean(load_default=False)


ChatOut = object_of("Chat", id=str, user=nullable(str), title=str, request_id=str, updated_at=str)
ChatList = object_of("ChatList", chats=[ChatOut], has_more=bool)
Conversation = object_of("Conversation", id=str, messages=[dict], error=fields.String())


def read_turn(schema: Schema, user: str | None) -> Turn:
    """Validate the request's body as a chat turn, and build the run's input from it."""
    sent = _read_body()
    ui_messages = sent.get("messages")
    if not isinstance(ui_messages, list):
        raise Invalid("body.messages", "must be a list of the AI SDK's messages")
    chat_id = load(schema, sent | {"messages": []}, "body")["id"]
    if re.search(r"\A\.\.?\Z|[\ud800-\udfff]", chat_id):
        raise Invalid("body.id", "cannot be part of a URL")
    said = [_for_the_model(each, f"body.messages[{n}]") for n, each in enumerate(ui_messages)]
    # Drop system messages, which a browser may not give, and answers that have no text.
    messages = [
        m for m in said if m["role"] == "user" or (m["role"] == "assistant" and m["content"])
    ]
    if not (asked := [each["content"] for each in messages if each["role"] == "user"]):
        raise Invalid("body.messages", "holds no message of the user's")
    body = {key: value for key, value in sent.items() if key not in ("id", "messages")}
    data = {"user": user, "chat_id": chat_id, "body": body, "ui_messages": ui_messages}
    input_json = make_input(messages, data, where="body.messages")
    title, named = " ".join(asked[0][:1000].split())[:TITLE_CHARACTERS], body.get("messageId")
    continues = any(m["role"] == "assistant" and m.get("id") == named for m in ui_messages)
    return Turn(chat_id, title, input_json, body, named if continues else None)


def _read_body() -> dict[str, Any]:
    try:
        text = body_text()
    except TooLarge:  # The SDK shows these words to the user.
        most = f"{MAX_BODY_BYTES // 2**20} MiB of a conversation"
        raise TooLarge("body", f"holds more than the {most}, files included") from None
    if text.count("{") + text.count("[") > MAX_NESTS:
        raise TooLarge("body", f"holds more than the {MAX_NESTS:,} parts of a conversation")
    # A message may hold a picture, so only the body's own limit applies to one.
    sent = json_object(text, Batch("messages", check_length, MAX_BODY_BYTES))
    if too_deep(sent):
        raise Invalid("body", TOO_DEEP)
    return sent


def _for_the_model(message: Any, where: str) -> dict[str, str]:
    if not isinstance(message, dict) or message.get("role") not in ROLES:
        raise Invalid(f"{where}.role", f"must be one of: {', '.join(ROLES)}")
    parts = to_check(message.get("parts", message.get("content")))
    if not isinstance(parts, list | str):
        raise Invalid(f"{where}.parts", 'must be a list like [{"type": "text", "text": ...}]')
    return {"role": message["role"], "content": text_of(parts)}


def describe_chat(chat: Chat) -> dict[str, Any]:
    return {
        "id": chat.chat_id,
        "user": chat.user_name,
        "title": chat.title,
        "request_id": chat.request_id,
        "updated_at": rfc3339(chat.updated_at.timestamp() * 1000),
    }
