"""What a page asks of a chat, and the checks on the little of it that the server takes."""

import secrets
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from arbiter.conversations.files import MEDIA_TYPE, Attachments
from arbiter.conversations.parts import (
    Draft,
    Message,
    Part,
    is_call,
    parts_of,
    some,
    waits_for_page,
)
from arbiter.errors import Invalid, TooLarge
from arbiter.formats import jsontext

#: The most that a page may add at once: a message less its files, or the results of its tools.
MAX_MESSAGE_CHARACTERS = 2**20
MAX_PARTS = 1000


@dataclass(frozen=True)
class Post:
    """One request to a chat. The browser sends all of it, and can forge it."""

    chat_id: str
    messages: list[Message]
    #: Whether `messages` is the whole conversation, and is to become the current branch.
    replaces_history: bool = False
    regenerates: bool = False
    #: The message to edit, to regenerate or to continue.
    message_id: str | None = None
    #: The request's other members.
    body: dict[str, Any] = field(default_factory=dict)
    #: The files of its newest user message, if that has been through `checked_message`.
    attachments: Attachments | None = None

    @property
    def newest(self) -> Message | None:
        """The newest message of the user's."""
        return next((each for each in reversed(self.messages) if each["role"] == "user"), None)

    @property
    def continued(self) -> Message | None:
        """The assistant's message to which the SDK's client will add the response."""
        answers = [m for m in self.messages if m["role"] == "assistant" and m.get("id")]
        if self.regenerates or not answers:
            return None
        named = next((each for each in answers if each["id"] == self.message_id), None)
        return named or (answers[-1] if answers[-1] is self.messages[-1] else None)


def checked_message(
    given: Message, where: str, attachments: Attachments, member: str = "parts"
) -> Message:
    """Check a user's message, and return it as it is stored: its files are replaced by URLs.

    `member` is the request's name for the parts, which errors use.
    """
    message_id = given.get("id") or secrets.token_hex(8)
    if not isinstance(message_id, str) or len(message_id) > 200:
        raise Invalid(f"{where}.id", "must be a string of at most 200 characters")
    parts = given.get("parts", parts_of(given))
    if not isinstance(parts, list) or not 1 <= len(parts) <= MAX_PARTS:
        raise Invalid(f"{where}.{member}", f"must be a list of 1 to {MAX_PARTS} parts")
    parts = [_checked(part, f"{where}.{member}[{n}]", attachments) for n, part in enumerate(parts)]
    metadata = {} if given.get("metadata") is None else some(given, "metadata")
    return check_size({"id": message_id, "role": "user", **metadata, "parts": parts}, where)


def _checked(part: Any, where: str, attachments: Attachments) -> Part:
    match part:
        case {"type": "text", "text": str()}:
            return some(part, "type", "text")
        case {"type": "file", "url": str(url), "mediaType": str(media_type)}:
            media_type = media_type.partition(";")[0] or "application/octet-stream"
            if not MEDIA_TYPE.fullmatch(media_type):
                raise Invalid(f"{where}.mediaType", "must be a media type like image/png")
            if not isinstance(part.get("filename") or "", str):
                raise Invalid(f"{where}.filename", "must be a string")
            stored = attachments.take(url, media_type, f"{where}.url")
            return some(part, "type", "filename") | {"mediaType": media_type, "url": stored}
        case {"type": str(kind), "data": _} if kind.startswith("data-"):
            return some(part, "type", "id", "data")
    raise Invalid(
        where, "must be a text part with text, a file part with url and mediaType, or a data- part"
    )


def check_size(message: Message, where: str) -> Message:
    if len(jsontext.dumps(message)) > MAX_MESSAGE_CHARACTERS:
        raise TooLarge(where, "is larger than the 1 MiB that a message may be, its files aside")
    return message


def with_answers(stored: Message, posted: Message) -> Message | None:
    """Copy a page's results and decisions into the calls that wait for them. None if it has none.

    Nothing else is taken: the call that is answered is the stored one.
    """
    theirs = {str(part["toolCallId"]): part for part in parts_of(posted) if is_call(part)}
    for unseen in _call_ids(stored) - _call_ids(posted):  # Theirs is an earlier call with that id.
        theirs.pop(unseen, None)
    answers = [
        _answer(part, theirs.get(str(part["toolCallId"]), {})) if waits_for_page(part) else {}
        for part in parts_of(stored)
    ]
    check_size({"answers": answers}, "messages")
    parts = [part | answer for part, answer in zip(parts_of(stored), answers, strict=True)]
    return stored | {"parts": parts} if any(answers) else None


def _call_ids(message: Message) -> Counter[str]:
    return Counter(str(part["toolCallId"]) for part in parts_of(message) if is_call(part))


def decision_in(posted: Message, stored: Message, call_id: str) -> dict[str, Any] | None:
    """Find a page's answer to the call that a durable run waits for, as that run takes it."""
    match Draft(with_answers(stored, posted) or {}).find_call(call_id):
        case {"state": "approval-responded", "approval": approval}:
            return {"approved": approval["approved"], "reason": approval.get("reason")}
        case {"state": "output-available", "output": output}:
            return {"output": output}
        case {"state": "output-error", "errorText": error}:
            return {"error": error}
    return None


def _answer(call: Part, posted: Part) -> dict[str, Any]:
    match call["state"], posted:
        case "input-available", {"state": "output-available"}:
            return {"state": "output-available", "output": posted.get("output")}
        case "input-available", {"state": "output-error"}:
            return {"state": "output-error", "errorText": str(posted.get("errorText") or "")}
        case "approval-requested", {"state": "approval-responded", "approval": dict(approval)}:
            if approval.get("id") != call["approval"].get("id"):
                return {}  # It is the decision on an earlier call with the same id.
            if not isinstance(approval.get("approved"), bool):
                raise Invalid("messages", "has an approval whose `approved` is not true or false")
            reason = some(approval, "reason") if isinstance(approval.get("reason"), str) else {}
            decided = call["approval"] | some(approval, "approved") | reason
            return {"state": "approval-responded", "approval": decided}
    return {}
