"""What an AG-UI client posts, and the little of it that is taken."""

from dataclasses import dataclass
from typing import Any

from marshmallow import EXCLUDE, Schema, fields, validate

from arbiter.api.chats.agui.frames import ClientRun
from arbiter.api.chats.agui.messages import wire_id
from arbiter.api.chats.schemas import parsed, read_body
from arbiter.conversations.conversation import CHAT_ID, check_chat_id
from arbiter.conversations.files import Attachments
from arbiter.conversations.parts import Message, Part, is_call, parts_of, some
from arbiter.conversations.posts import checked_message
from arbiter.errors import Invalid
from arbiter.formats import jsontext
from arbiter.web.inputs import load
from arbiter.web.schemas import Pattern, object_of

ROLES = ("user", "assistant", "tool", "system", "developer", "reasoning", "activity")
_FILE_KINDS = ("image", "audio", "video", "document")


class Resumption(Schema):
    """The answer to one interrupt."""

    class Meta:
        unknown = EXCLUDE

    interruptId = fields.String(required=True)
    status = fields.String(required=True, validate=validate.OneOf(["resolved", "cancelled"]))
    payload = fields.Raw(load_default=None)


class ThreadIn(Schema):
    """A body that names a thread."""

    class Meta:
        unknown = EXCLUDE

    threadId = fields.String(required=True, validate=Pattern(CHAT_ID))


class RunAgentInput(ThreadIn):
    """The body that an AG-UI client posts."""

    runId = fields.String(required=True, validate=validate.Length(1, 255))
    messages = fields.List(fields.Dict(), required=True)
    tools = fields.List(fields.Dict(), load_default=None)
    context = fields.List(fields.Dict(), load_default=None)
    state = fields.Raw(load_default=None)
    forwardedProps = fields.Raw(load_default=None)
    resume = fields.List(fields.Nested(Resumption), load_default=None)


Info = object_of("AgUiInfo", version=str, mode=str, telemetryDisabled=bool, agents=dict)
_SCHEMA = RunAgentInput()


@dataclass(frozen=True)
class Posted:
    """A checked `RunAgentInput`. Its history serves only to tell what the client lacks."""

    thread_id: str
    run_id: str
    messages: list[Message]
    resume: list[dict[str, Any]]
    #: What the agent finds in `run.data`.
    data: dict[str, Any]

    @property
    def client(self) -> ClientRun:
        return ClientRun(self.thread_id, self.run_id)

    @property
    def ids(self) -> list[str]:
        return [message["id"] for message in self.messages]

    @property
    def newest_at(self) -> int:
        """The position of the newest message of the user's, or -1."""
        asked = (at for at, message in enumerate(self.messages) if message["role"] == "user")
        return max(asked, default=-1)

    @property
    def up_to_newest(self) -> list[Message]:
        """The posted messages before the answer, which are all that a key that cannot read sees."""
        return self.messages[: self.newest_at + 1]

    @property
    def ends_with_user(self) -> bool:
        roles = [each["role"] for each in self.messages if each["role"] in ROLES[:3]]
        return roles[-1:] == ["user"]

    def user_message(self, attachments: Attachments) -> Message:
        """Return the newest message of the user's, as it is stored."""
        given, where = self.messages[self.newest_at], f"body.messages[{self.newest_at}]"
        content = parsed(given.get("content"))
        if not isinstance(content, str | list) or content == []:
            raise Invalid(f"{where}.content", "must be a string, or a list of one or more parts")
        content = [{"type": "text", "text": content}] if isinstance(content, str) else content
        parts = [_part(each, f"{where}.content[{n}]") for n, each in enumerate(content)]
        return checked_message({"id": given["id"], "parts": parts}, where, attachments, "content")

    def is_in_step(self, thread: list[Message]) -> bool:
        """Whether the client has the questions and the words of a thread in AG-UI's form."""

        def gist(found: list[Message]) -> tuple[list[str], str]:
            words = (parsed(m.get("content")) or "" for m in found if m["role"] == "assistant")
            return [m["id"] for m in found if m["role"] == "user"], "".join(map(str, words))

        return gist(self.messages) == gist(thread)

    def answered(self, thread: list[Message]) -> Message | None:
        """Copy the client's results and decisions into the latest stored answer that they name.

        The copy is what the AI SDK would post, and is trusted as little.
        """
        calls = {
            wire_id(message, at, kind): (n, at)
            for n, message in enumerate(thread)
            for at, part in enumerate(parts_of(message))
            if is_call(part)
            for kind in ("call", "approval")[: 1 + ("approval" in part)]
        }
        changes: dict[tuple[int, int], Part] = {}
        for n, message in enumerate(self.messages):
            if message["role"] == "tool" and (place := calls.get(str(message.get("toolCallId")))):
                changes[place] = _outcome(message)
            elif message["role"] == "tool" and n > self.newest_at:
                raise Invalid(f"body.messages[{n}].toolCallId", "names no call of this thread")
        for n, entry in enumerate(self.resume):
            if (name := entry["interruptId"]).endswith(":approval") and (place := calls.get(name)):
                asked = parts_of(thread[place[0]])[place[1]]["approval"]
                decision = some(asked, "id") | _decision(entry, f"body.resume[{n}].payload")
                changes[place] = {"state": "approval-responded", "approval": decision}
            elif not name.endswith(":question"):
                raise never_asked(n)
        if not changes:
            return None
        parts = enumerate(parts_of(thread[latest := max(changes)[0]]))
        return thread[latest] | {"parts": [p | changes.get((latest, at), {}) for at, p in parts]}


def never_asked(n: int) -> Invalid:
    return Invalid(f"body.resume[{n}].interruptId", "names no question that this thread has asked")


def read_posted() -> Posted:
    given = load(_SCHEMA, {key: parsed(value) for key, value in read_body().items()}, "body")
    for at, message in enumerate(given["messages"]):
        if message.get("role") not in ROLES:
            raise Invalid(f"body.messages[{at}].role", f"must be one of: {', '.join(ROLES)}")
        if not isinstance(message.get("id"), str):
            raise Invalid(f"body.messages[{at}].id", "must be a string")
    props = {} if given["forwardedProps"] is None else given["forwardedProps"]
    data = {"tools": given["tools"] or [], "context": given["context"] or []}
    data |= {"state": given["state"], "forwardedProps": props}
    data["body"] = props if isinstance(props, dict) else {}
    thread_id = check_chat_id(given["threadId"], "body.threadId")
    return Posted(thread_id, given["runId"], given["messages"], given["resume"] or [], data)


def _part(given: Any, where: str) -> Part:
    match given:
        case {"type": "text", "text": str()}:
            return some(given, "type", "text")
        case {
            "type": str(kind),
            "source": {"type": "data" | "url", "value": str(url)} as source,
        } if kind in _FILE_KINDS:
            media_type = source.get("mimeType") or f"{kind.replace('document', 'application')}/*"
            url = f"data:{media_type};base64,{url}" if source["type"] == "data" else url
            metadata = given.get("metadata")
            named = some(metadata, "filename") if isinstance(metadata, dict) else {}
            return {"type": "file", "url": url, "mediaType": media_type, **named}
    raise Invalid(where, f"must be a text part, or one with a source: {', '.join(_FILE_KINDS)}")


def _outcome(message: Message) -> Part:
    if message.get("error"):
        return {"state": "output-error", "errorText": str(message["error"])}
    content = message.get("content")  # A client sends it as JSON text, unless it is a string.
    output = jsontext.value_or_text(content) if isinstance(content, str) else parsed(content)
    return {"state": "output-available", "output": output}


def _decision(entry: dict[str, Any], where: str) -> dict[str, Any]:
    match entry["status"], entry["payload"]:
        case "cancelled", _:
            return {"approved": False}
        case _, bool(approved):
            return {"approved": approved}
        case _, {"approved": bool()} as payload:
            return some(payload, "approved", "reason")
    raise Invalid(where, 'must be like {"approved": true}, and may have a "reason"')
