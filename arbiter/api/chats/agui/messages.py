"""Stored messages as AG-UI shows them.

One answer is several of AG-UI's messages. Each is named after the answer and the position of a
part in it, as in `4f1c…:2:call`, so a stream and a later snapshot agree, and an id never recurs.
"""

import re
from collections.abc import Iterator
from typing import Any

from arbiter.conversations.parts import (
    Message,
    Part,
    is_call,
    is_settled,
    parts_of,
    some,
    tool_name,
    waits_for_page,
)
from arbiter.formats import jsontext
from arbiter.runs.tools import denial

Event = dict[str, Any]

_POINTER = re.compile(r"(/([^/~]|~[01])*)*")
_PATCH_OPERANDS = dict.fromkeys(("add", "replace", "test"), "value") | {"remove": "path"}
_PATCH_OPERANDS |= dict.fromkeys(("move", "copy"), "from")


def wire_id(message: Message, at: int, kind: str = "text") -> str:
    """Name a part. After a rewind messages get new ids, or assistant-ui would add to them."""
    rewinds = "" if kind in ("call", "approval") else message.get("rewinds") or ""
    return f"{message.get('id')}:{rewinds and f'{rewinds}.'}{at}:{kind}"


def shown(thread: list[Message]) -> list[Message]:
    """Convert a thread for `MESSAGES_SNAPSHOT`."""
    found: list[Message] = []
    for at, message in enumerate(thread):
        if message["role"] == "assistant":
            found += _answer(message)
        else:
            named = {"id": str(message.get("id") or at), "role": message["role"]}
            found.append(named | {"content": _content(message)})
    return found


def _answer(message: Message) -> list[Message]:
    found: dict[str, Message] = {}
    for at, part in enumerate(parts := parts_of(message)):
        if (kind := part.get("type")) in ("text", "reasoning"):
            name, role = wire_id(message, at, kind), "assistant" if kind == "text" else kind
            found[name] = {"id": name, "role": role, "content": part.get("text", "")}
        elif has_input(part):
            name = wire_id(message, owner_of(parts, at))
            owner = found.setdefault(name, {"id": name, "role": "assistant"})
            function = {"name": tool_name(part), "arguments": as_text(part.get("input", {}))}
            call = {"id": wire_id(message, at, "call"), "type": "function", "function": function}
            owner.setdefault("toolCalls", []).append(call)
            if is_settled(part):
                name = wire_id(message, at, "result")
                found[name] = {"id": name, "role": "tool", "toolCallId": call["id"], **result(part)}
    return list(found.values())


def _content(message: Message) -> str | list[Part]:
    content: list[Part] = []
    for part in parts_of(message):
        if part.get("type") == "text":
            content.append({"type": "text", "text": str(part.get("text", ""))})
        elif part.get("type") == "file" and message["role"] == "user":
            family = (media_type := str(part.get("mediaType"))).partition("/")[0]
            source = {"type": "url", "value": str(part.get("url")), "mimeType": media_type}
            named = {"metadata": some(part, "filename")} if "filename" in part else {}
            kind = family if family in ("image", "audio", "video") else "document"
            content.append({"type": kind, "source": source, **named})
    is_text = all(part["type"] == "text" for part in content)
    return "\n".join(part["text"] for part in content) if is_text else content


def has_input(part: Part) -> bool:
    """Whether a part is a tool call whose arguments are complete."""
    return is_call(part) and part.get("state") != "input-streaming"


def owner_of(parts: list[Part], at: int) -> int:
    """Find the part whose message holds a call: the text before it, or the first call of a row."""
    for before in reversed(range(at)):
        if (kind := parts[before].get("type")) == "text":
            return before
        if kind in ("step-start", "reasoning"):
            break
        at = before if is_call(parts[before]) else at
    return at


def result(call: Part) -> dict[str, str]:
    """Return the members of a settled call's tool message."""
    if call["state"] == "output-available":
        return {"content": as_text(call.get("output"))}
    error = denial(None) if call["state"] == "output-denied" else str(call.get("errorText"))
    return {"content": jsontext.dumps({"error": error}), "error": error}


def as_text(value: object) -> str:
    return value if isinstance(value, str) else jsontext.dumps(value)


def data_event(part: Part) -> Event:
    """Convert a `data-` part, or any other that AG-UI has no message for."""
    name = part["type"].removeprefix("data-")
    data = part if name == part["type"] else part.get("data")
    if name == "state":
        return {"type": "STATE_SNAPSHOT", "snapshot": data}
    if name == "state_delta" and isinstance(data, list) and all(map(_is_operation, data)):
        return {"type": "STATE_DELTA", "delta": data}
    return {"type": "CUSTOM", "name": name, "value": data}


def _is_operation(step: Any) -> bool:
    """Whether a value is one operation of a JSON Patch."""
    if not isinstance(step, dict) or _PATCH_OPERANDS.get(str(step.get("op")), "") not in step:
        return False
    pointers = [step.get("path"), step.get("from", "")]
    return all(isinstance(each, str) and _POINTER.fullmatch(each) for each in pointers)


def state_in(thread: list[Message]) -> list[Event]:
    """List the last whole state that an agent has sent, and its patches since."""
    parts = [part for each in thread if each["role"] == "assistant" for part in parts_of(each)]
    starts = [at for at, part in enumerate(parts) if part.get("type") == "data-state"]
    since = parts[starts[-1] :] if starts else []
    events = [data_event(part) for part in since if str(part.get("type")).startswith("data-state")]
    return [event for event in events if event["type"] != "CUSTOM"]


def open_calls(message: Message, state: str) -> Iterator[tuple[int, Part]]:
    """Yield the calls that wait for the page in some state, each with its position."""
    for at, part in enumerate(parts_of(message)):
        if waits_for_page(part) and part["state"] == state:
            yield at, part
