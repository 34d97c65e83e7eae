"""The AI SDK's messages, and how its client builds one from chunks."""

from collections.abc import Iterator
from typing import Any

Chunk = dict[str, Any]
Part = dict[str, Any]
Message = dict[str, Any]

#: The states of a tool call that has its outcome.
SETTLED = ("output-available", "output-error", "output-denied")
TOOL_STATES = {
    "tool-input-start": "input-streaming",
    "tool-input-available": "input-available",
    "tool-input-error": "output-error",
    "tool-approval-request": "approval-requested",
    "tool-approval-response": "approval-responded",
    "tool-output-available": "output-available",
    "tool-output-error": "output-error",
    "tool-output-denied": "output-denied",
}
#: The kinds of chunk that are a part as they stand.
WHOLE_PARTS = (
    "source-url",
    "source-document",
    "file",
    "reasoning-file",
    "custom",
    "steering-message",
)
#: The members of an approval's request that its part keeps under another name.
_APPROVAL_NAMES = {
    "approvalId": "id",
    "approvalDescriptor": "descriptor",
    "reason": "requestReason",
}


def parts_of(message: Message) -> list[Part]:
    """List a message's parts, whatever a browser has put there. Bare text is one text part."""
    given = message.get("parts", message.get("content"))
    if isinstance(given, str):
        return [{"type": "text", "text": given}]
    return [part for part in given if isinstance(part, dict)] if isinstance(given, list) else []


def is_call(part: Part) -> bool:
    kind = str(part.get("type"))
    return (kind == "dynamic-tool" or kind.startswith("tool-")) and "toolCallId" in part


def is_settled(call: Part) -> bool:
    return call.get("state") in SETTLED and not call.get("preliminary")


def waits_for_page(part: Part) -> bool:
    """Whether a part is a call that the page has yet to run, or to approve."""
    runs_there = part.get("state") == "input-available" and not part.get("providerExecuted")
    return is_call(part) and (runs_there or part.get("state") == "approval-requested")


def tool_name(call: Part) -> str:
    return str(call.get("toolName") if call["type"] == "dynamic-tool" else call["type"][5:])


def about(call: Part, kind: str, **members: Any) -> Chunk:
    """Make a chunk about a call. Version 5 finds a dynamic call only if the chunk says so too."""
    finds_any = kind in ("tool-output-denied", "tool-approval-request", "tool-input-delta")
    dynamic = {"dynamic": True} if call["type"] == "dynamic-tool" and not finds_any else {}
    return {"type": kind, "toolCallId": call["toolCallId"], **members, **dynamic}


def some(members: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: members[key] for key in keys if key in members}


class Draft:
    """An assistant's message that grows chunk by chunk, as it does in the SDK's client."""

    def __init__(self, base: Message) -> None:
        self._base, self.metadata = base, base.get("metadata")
        self.parts = [dict(part) for part in parts_of(base)]
        #: The text and reasoning parts that are still open, by kind and id, with their deltas.
        self.open: dict[tuple[str, str], tuple[Part, list[str]]] = {}

    def message(self) -> Message:
        for part, deltas in self.open.values():
            part["text"] = "".join(deltas)
        metadata = {} if self.metadata is None else {"metadata": self.metadata}
        return {**some(self._base, "id", "role"), **metadata, "parts": self.parts}

    def calls(self, in_last_step: bool = False) -> Iterator[Part]:
        """Yield the tool calls, the latest first."""
        for part in reversed(self.parts):
            if in_last_step and part.get("type") == "step-start":
                return
            if is_call(part):
                yield part

    def find_call(self, call_id: object, in_last_step: bool = False) -> Part | None:
        return next((c for c in self.calls(in_last_step) if c["toolCallId"] == call_id), None)

    def find_approval(self, approval_id: object) -> Part | None:
        asked = (call for call in self.calls() if isinstance(call.get("approval"), dict))
        return next((call for call in asked if call["approval"].get("id") == approval_id), None)

    def add(self, chunk: Chunk) -> None:
        """Apply a chunk. The part that it is about must exist, which the fold sees to."""
        kind = chunk["type"]
        family, _, step = kind.partition("-")
        if family in ("text", "reasoning") and step in ("start", "delta", "end"):
            self._add_text(family, step, chunk)
        elif kind in TOOL_STATES:
            self._add_tool(kind, chunk)
        elif family == "data" and not chunk.get("transient"):
            same = (p for p in self.parts if (p.get("type"), p.get("id")) == (kind, chunk["id"]))
            if chunk.get("id") is not None and (part := next(same, None)):
                part["data"] = chunk.get("data")
            else:
                self.parts.append(dict(chunk))
        elif kind in WHOLE_PARTS:
            self.parts.append(chunk)
        elif kind == "start-step":
            self.parts.append({"type": "step-start"})
        elif kind == "reset-step":
            while self.parts and self.parts[-1].get("type") != "step-start":
                self.parts.pop()
            self.open.clear()
        elif chunk.get("messageMetadata") is not None:
            self.metadata = _merged(self.metadata, chunk["messageMetadata"])

    def _add_text(self, family: str, step: str, chunk: Chunk) -> None:
        key = family, str(chunk.get("id"))
        if step == "start":
            named = some(chunk, "id") if family == "reasoning" else {}
            self.parts.append({"type": family, **named, "text": "", "state": "streaming"})
            self.open[key] = self.parts[-1], []
        part, deltas = self.open[key]
        part.update(some(chunk, "providerMetadata", "citations"))
        if step == "delta":
            deltas.append(chunk["delta"])
        elif step == "end":
            part.update(text="".join(deltas), state="done")
            del self.open[key]

    def _add_tool(self, kind: str, chunk: Chunk) -> None:
        is_input = kind.startswith("tool-input")
        if kind == "tool-approval-response":
            call = self.find_approval(chunk.get("approvalId"))
        else:  # A call's id may recur in a later step, and is then another call.
            call = self.find_call(chunk.get("toolCallId"), in_last_step=is_input)
        if call is None:
            self.parts.append(call := {"type": "", "toolCallId": chunk.get("toolCallId")})
        state = call["state"] = TOOL_STATES[kind]
        if kind == "tool-approval-request":
            asked = some(chunk, *_APPROVAL_NAMES, "isAutomatic", "signature", "inputSchemaInput")
            call["approval"] = {_APPROVAL_NAMES.get(key, key): asked[key] for key in asked}
        elif kind == "tool-approval-response":
            call["approval"] = call["approval"] | some(chunk, "approved", "reason")
        elif is_input and (chunk.get("dynamic") or call["type"] == "dynamic-tool"):
            call |= {"type": "dynamic-tool", "toolName": chunk.get("toolName")}
        elif is_input:
            call["type"] = f"tool-{chunk.get('toolName')}"
        for outcome in ("output", "errorText", "preliminary"):
            call.pop(outcome, None)
        call |= some(chunk, "input", "output", "errorText", "preliminary")
        call |= some(chunk, "title", "toolMetadata", "providerExecuted")
        if "providerMetadata" in chunk:
            whose = "result" if state.startswith("output") else "call"
            call[f"{whose}ProviderMetadata"] = chunk["providerMetadata"]


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}
