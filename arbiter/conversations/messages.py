"""Rebuilding a finished answer as the message that the AI SDK's client makes of its chunks."""

from collections.abc import Iterable
from typing import Any

from arbiter.conversations.chunks import Chunk, Chunks
from arbiter.formats import jsontext
from arbiter.runs.coalesce import merge_text
from arbiter.store.events import Page
from arbiter.store.streams import Stream

Part = dict[str, Any]

#: The chunk types that become message parts unchanged.
_VERBATIM_PARTS = (
    "source-url",
    "source-document",
    "file",
    "reasoning-file",
    "custom",
    "steering-message",
)
_TOOL_STATES = {
    "tool-input-start": "input-streaming",
    "tool-input-available": "input-available",
    "tool-input-error": "output-error",
    "tool-approval-request": "approval-requested",
    "tool-approval-response": "approval-responded",
    "tool-output-available": "output-available",
    "tool-output-error": "output-error",
    "tool-output-denied": "output-denied",
}
#: For the members of a tool approval request, their names in the message part.
_APPROVAL_NAMES = {
    "approvalId": "id",
    "approvalDescriptor": "descriptor",
    "reason": "requestReason",
}


def answer_message(stream: Stream, pages: Iterable[Page]) -> dict[str, Any]:
    """Build the AI SDK's assistant message from a run's stored events."""
    chunks, message = Chunks(), _Message()
    for page in pages:
        for seq, event_type, data, _ in merge_text(page):
            for chunk in chunks.of(stream, seq, event_type, jsontext.loads(data)):
                message.add(chunk)
    metadata = {} if message.metadata is None else {"metadata": message.metadata}
    # Version 5 would add a replay to a message that ends in mid-call, and so show it all twice.
    parts = [part for part in message.parts if part.get("state") != "input-streaming"]
    return {"id": stream.ref.name, "role": "assistant", **metadata, "parts": parts}


class _Message:
    """An assistant message that is built chunk by chunk.

    A `ui` event may hold anything, so a chunk that makes no sense is ignored.
    """

    def __init__(self) -> None:
        self.parts: list[Part] = []
        self.metadata: Any = None
        #: The index in `parts` of each part that a later chunk may change, by kind and id.
        self._places: dict[tuple[str, str], int] = {}
        self._step_begins = 0

    def add(self, chunk: Chunk) -> None:
        kind = chunk["type"]
        family, _, step = kind.partition("-")
        if family in ("text", "reasoning") and step in ("start", "delta", "end"):
            self._add_text(family, step, chunk)
        elif kind in _TOOL_STATES:
            self._add_tool(kind, chunk)
        elif family == "data" and not chunk.get("transient"):
            if "id" in chunk and (part := self._find(kind, chunk["id"])):
                part["data"] = chunk.get("data")
            else:
                self._begin(kind, chunk.get("id"), chunk)
        elif kind in _VERBATIM_PARTS:
            self.parts.append(chunk)
        elif kind == "start-step":
            self.parts.append({"type": "step-start"})
            self._step_begins = len(self.parts)
        elif kind == "reset-step":
            del self.parts[self._step_begins :]
            self._places = {key: at for key, at in self._places.items() if at < self._step_begins}
        elif chunk.get("messageMetadata") is not None:
            self.metadata = _merged(self.metadata, chunk["messageMetadata"])

    def _add_text(self, family: str, step: str, chunk: Chunk) -> None:
        if step == "start":
            named = _pick(chunk, "id") if family == "reasoning" else {}
            new = {"type": family, **named, "text": "", "state": "streaming"}
            self._begin(family, chunk.get("id"), new)
        if part := self._find(family, chunk.get("id")):
            part.update(_pick(chunk, "providerMetadata", "citations"))
            if step == "delta":
                part["text"] += str(chunk.get("delta", ""))
            elif step == "end":
                part["state"] = "done"

    def _add_tool(self, kind: str, chunk: Chunk) -> None:
        call, is_input = chunk.get("toolCallId"), kind.startswith("tool-input")
        # A call's id may recur in a later step, and is then another call.
        if is_input and self._places.get(("tool", str(call)), -1) < self._step_begins:
            self._begin("tool", call, {"toolCallId": call})
        if kind == "tool-approval-response":
            if part := self._find("approval", chunk.get("approvalId")):
                part["approval"] |= _pick(chunk, "approved", "reason")
        else:
            part = self._find("tool", call)
        if not part:
            return
        state = part["state"] = _TOOL_STATES[kind]
        if kind == "tool-approval-request":
            asked = _pick(chunk, *_APPROVAL_NAMES, "isAutomatic", "signature", "inputSchemaInput")
            part["approval"] = {
                _APPROVAL_NAMES.get(key, key): value for key, value in asked.items()
            }
            self._places["approval", str(chunk.get("approvalId"))] = self._places["tool", str(call)]
        elif is_input and (chunk.get("dynamic") or part.get("type") == "dynamic-tool"):
            part |= {"type": "dynamic-tool", "toolName": chunk.get("toolName")}
        elif is_input:
            part["type"] = f"tool-{chunk.get('toolName')}"
        for outcome in ("output", "errorText", "preliminary"):
            part.pop(outcome, None)
        part |= _pick(chunk, "input", "output", "errorText", "preliminary")
        part |= _pick(chunk, "title", "toolMetadata", "providerExecuted")
        if "providerMetadata" in chunk:
            whose = "result" if state.startswith("output") else "call"
            part[f"{whose}ProviderMetadata"] = chunk["providerMetadata"]

    def _begin(self, kind: str, part_id: object, part: Part) -> None:
        self._places[kind, str(part_id)] = len(self.parts)
        self.parts.append(part)

    def _find(self, kind: str, part_id: object) -> Part | None:
        place = self._places.get((kind, str(part_id)))
        return None if place is None else self.parts[place]


def _pick(chunk: Chunk, *keys: str) -> dict[str, Any]:
    return {key: chunk[key] for key in keys if key in chunk}


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}
