"""What goes into and comes out of the routes for chats."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from marshmallow import INCLUDE, Schema, fields, validate

from arbiter.conversations.chats import Rules
from arbiter.conversations.conversation import (
    CHAT_ID,
    EVER_FAILED,
    MAX_SEARCH_CHARACTERS,
    STATES,
    check_chat_id,
)
from arbiter.conversations.files import Attachments
from arbiter.conversations.parts import Message
from arbiter.conversations.posts import Post, checked_message
from arbiter.conversations.tree import ADDED_MEMBERS
from arbiter.errors import Invalid, SetupError, TooLarge
from arbiter.formats import jsontext
from arbiter.formats.jsontext import TOO_DEEP, Verbatim, too_deep
from arbiter.runs.inputs import check_length
from arbiter.store.upkeep.retention import DAY_SECONDS
from arbiter.web.bodies import Batch, body_text, json_object
from arbiter.web.inputs import load
from arbiter.web.schemas import ListQuery, Pattern, nullable, object_of
from arbiter.web.wrappings import MAX_BODY_BYTES

#: How many arrays and objects a request may hold. Parsing more would stall the worker.
MAX_NESTS = 1_000_000
MAX_KEEP_DAYS = 100_000
ROLES = ("user", "assistant", "system")


@dataclass(frozen=True)
class ChatOptions:
    """The arguments of a `chat_blueprint`, checked."""

    agent: str
    history: str = "browser"
    when_busy: str = "cancel"
    max_running: int | None = None
    keep_days: float | None = None
    data: Callable[[], Any] | None = None
    protocol: str = "ai-sdk"

    def __post_init__(self) -> None:
        most, days = self.max_running, self.keep_days
        problems = {
            'history must be "server" or "browser"': self.history not in ("server", "browser"),
            'protocol must be "ai-sdk" or "ag-ui"': self.protocol not in ("ai-sdk", "ag-ui"),
            'history must be "server" with AG-UI': self.protocol == "ag-ui"
            and self.history != "server",
            'when_busy must be "cancel" or "reject"': self.when_busy not in ("cancel", "reject"),
            "max_running must be 1 or more": most is not None
            and (type(most) is not int or most < 1),
            "keep_days must be a number above 0": days is not None
            and not (isinstance(days, int | float) and days > 0),
            "data must be a function": self.data is not None and not callable(self.data),
        }
        for problem, applies in problems.items():
            if applies:
                raise SetupError(problem)

    @property
    def rules(self) -> Rules:
        keep_ms = self.keep_days and int(min(self.keep_days, MAX_KEEP_DAYS) * DAY_SECONDS * 1000)
        browser, rejects = self.history == "browser", self.when_busy == "reject"
        return Rules(browser, rejects, self.max_running, None if keep_ms is None else int(keep_ms))


class TurnIn(Schema):
    """The body that the AI SDK posts to send a turn. It has `messages`, or else `message`."""

    class Meta:
        unknown = INCLUDE

    id = fields.String(required=True, validate=Pattern(CHAT_ID))
    messages = fields.List(fields.Dict())
    message = fields.Dict()
    trigger = fields.String()
    messageId = fields.String(allow_none=True)


class TurnWithAgent(TurnIn):
    """The body of a turn on the routes that take keys, where it may name its agent."""

    agent = fields.String(load_default="index")


class ChatChange(Schema):
    """The body that renames a chat, or switches it to another version of a message."""

    title = fields.String(load_default=None, validate=Pattern(r"(?s)^(?=.*\S).{1,1000}$"))
    version = fields.String(load_default=None)


class OwnListQuery(ListQuery):
    """The query that lists, searches or follows one user's chats."""

    q = fields.String(load_default=None, validate=validate.Length(max=MAX_SEARCH_CHARACTERS))
    state = fields.String(load_default=None, validate=validate.OneOf([*STATES, EVER_FAILED]))
    follow = fields.Boolean(load_default=False)


class UserQuery(Schema):
    """The query with which a key names a chat of one of the host's users."""

    user = fields.String(load_default=None)


class ChatListQuery(OwnListQuery, UserQuery):
    """The query that lists chats for a key, which may see those of all users."""

    all_users = fields.Boolean(load_default=False)


class TurnListQuery(ListQuery, UserQuery):
    """The query for a page of a chat's turns."""


ChatOut = object_of(
    "Chat",
    id=str,
    user=nullable(str),
    title=str,
    request_id=str,
    running=nullable(str),
    state=str,
    ever_failed=bool,
    updated_at=str,
    cursor=str,
)
ChatList = object_of("ChatList", chats=[ChatOut], has_more=bool)
TurnOut = object_of(
    "Turn",
    id=str,
    role=str,
    text=str,
    parts=[dict],
    replaced=bool,
    state=nullable(str),
    request=nullable(dict),
)
TurnList = object_of("TurnList", chat=ChatOut, turns=[TurnOut], has_more=bool)
Conversation = object_of(
    "Conversation", id=str, title=str, running=nullable(str), messages=[dict], error=fields.String()
)


def read_post(schema: Schema, files_url: Callable[[str], str] | None) -> Post:
    """Read the request's body. With `files_url`, which locates a chat's files, only what is new."""
    sent = read_body()
    whole = "messages" in sent or "message" not in sent
    field = "messages" if whole else "message"
    given = sent.pop("messages", None) if whole else [parsed(sent.pop("message"))]
    if not isinstance(given, list) or not given:
        raise Invalid("body.messages", "must be a list of one or more of the AI SDK's messages")
    places = [f"body.{field}" + f"[{n}]" * whole for n in range(len(given))]
    body = {key: value for key, value in sent.items() if key != "id"}
    chat_id = check_chat_id(
        load(schema, {k: v for k, v in sent.items() if k != "message"}, "body")["id"], "body.id"
    )
    attachments = None
    if files_url:
        attachments = Attachments(files_url(chat_id))
        messages = _newest_only(given, places, attachments)
    else:
        messages = list(map(_checked_shape, given, places))
        if whole and not any(message["role"] == "user" for message in messages):
            raise Invalid("body.messages", "holds no message of the user's")
    regenerates = body.get("trigger") == "regenerate-message"
    replaces = whole and not files_url
    return Post(chat_id, messages, replaces, regenerates, body.get("messageId"), body, attachments)


def _newest_only(given: list[Any], places: list[str], attachments: Attachments) -> list[Message]:
    """Keep the newest user message, and the answers beside it, whose calls the page may answer."""
    last = _checked_shape(given[-1], places[-1])
    if last["role"] == "system":
        raise Invalid(f"{places[-1]}.role", "must be user or assistant")
    roles = [each.get("role") if isinstance(each, dict) else None for each in given]
    asked = [at for at, role in enumerate(roles) if role == "user"]
    since = asked[-2] + 1 if len(asked) > 1 else 0
    kept = []
    for at in range(since, len(given)):
        message = given[at] | {"parts": parsed(given[at].get("parts"))} if roles[at] else {}
        if roles[at] == "user":
            kept.append(
                checked_message(_checked_shape(given[at], places[at]), places[at], attachments)
            )
        elif roles[at] == "assistant" and isinstance(message.get("id"), str):
            kept.append(message)
    if not kept:
        raise Invalid(places[-1], "is no message of the user's, and has no id")
    return kept


def read_body() -> dict[str, Any]:
    """Read a JSON object with `messages`. Its long members, and theirs, need `parsed`."""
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


def _checked_shape(message: Any, where: str) -> Message:
    if not isinstance(message, dict) or message.get("role") not in ROLES:
        raise Invalid(f"{where}.role", f"must be one of: {', '.join(ROLES)}")
    name = "parts" if "parts" in message else "content"
    if not isinstance(parts := parsed(message.get(name)), list | str):
        raise Invalid(f"{where}.parts", 'must be a list like [{"type": "text", "text": ...}]')
    added = ADDED_MEMBERS if message["role"] == "assistant" else ADDED_MEMBERS[1:]
    return {key: value for key, value in (message | {name: parts}).items() if key not in added}


def parsed(value: Any) -> Any:
    """Parse an array or an object that was too long to be parsed with the body."""
    return jsontext.loads(value.text) if isinstance(value, Verbatim) else value
