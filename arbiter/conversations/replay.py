"""Turning a stored message back into chunks, for a client that lacks some or all of it."""

from collections.abc import Iterator

from arbiter.conversations.parts import (
    Chunk,
    Message,
    Part,
    about,
    is_call,
    parts_of,
    some,
    tool_name,
)
from arbiter.formats import jsontext


def chunks_between(known: list[Part], message: Message) -> list[Chunk]:
    """Make the chunks that take a client from the parts that it has to the whole message."""
    chunks: list[Chunk] = []
    parts = parts_of(message)
    latest = {part["toolCallId"]: part for part in parts[: len(known)] if is_call(part)}
    for had, part in zip(known, parts, strict=False):
        # A chunk names a call by its id, and so can reach only the latest that has it.
        is_named = is_call(part) and latest.get(had.get("toolCallId")) is part
        if is_named and _outcome_of(had) != _outcome_of(part):
            chunks += _outcome(part, had)
    for part in parts[len(known) :]:
        chunks += _whole(part)
    if chunks and message.get("metadata") is not None:
        chunks.append({"type": "message-metadata", "messageMetadata": message["metadata"]})
    elif chunks and chunks[-1]["type"] == "start-step":  # It shows only at the next change.
        chunks.append({"type": "start", "messageId": message.get("id")})
    return chunks


def _whole(part: Part) -> Iterator[Chunk]:
    kind = part.get("type")
    if kind in ("text", "reasoning"):
        named = {"id": part.get("id", kind)}
        yield {"type": f"{kind}-start", **named, **some(part, "providerMetadata")}
        yield {"type": f"{kind}-delta", **named, "delta": part.get("text", "")}
        yield {"type": f"{kind}-end", **named}
    elif kind == "step-start":
        yield {"type": "start-step"}
    elif is_call(part):
        named = {"toolName": tool_name(part), **some(part, "providerExecuted", "title")}
        if part.get("state") == "input-available" or part.get("providerExecuted"):
            if "callProviderMetadata" in part:
                named["providerMetadata"] = part["callProviderMetadata"]
            yield about(part, "tool-input-available", **named, input=part.get("input"))
        else:  # That chunk would have the page run the tool again.
            yield about(part, "tool-input-start", **named)
            if "input" in part:
                yield about(part, "tool-input-delta", inputTextDelta=jsontext.dumps(part["input"]))
        yield from _outcome(part, {})
    else:
        yield part


def _outcome(call: Part, had: Part) -> Iterator[Chunk]:
    state, approval = call.get("state"), call.get("approval")
    if isinstance(approval, dict) and "approval" not in had:
        yield about(call, "tool-approval-request", approvalId=approval.get("id"))
    if state == "approval-responded" and had.get("state") != state:
        # Only version 7 has a chunk for a decision. This one keeps the others from asking again.
        output = {"output": None, "preliminary": True}
        yield about(call, "tool-output-available", **output)
    elif state == "output-available":
        yield about(call, "tool-output-available", output=call.get("output"))
    elif state == "output-error":
        yield about(call, "tool-output-error", errorText=call.get("errorText", ""))
    elif state == "output-denied":
        yield about(call, "tool-output-denied")


def _outcome_of(call: Part) -> str:
    return jsontext.dumps([call.get(name) for name in ("state", "output", "errorText")])
