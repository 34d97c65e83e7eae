"""A finished answer as the message that the AI SDK's client would have made of its chunks."""

from collections.abc import Iterable
from typing import Any

from arbiter.conversations.chunks import Chunk, Chunks
from arbiter.formats import jsontext
from arbiter.runs.coalesce import merge_text
from arbiter.store.events import Page
from arbiter.store.streams import Stream

Part = dict[str, Any]

_AS_THEY_ARE = (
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
#: The members of an approval's request, by the names that its part has for them.
_REQUESTED = {"approvalId": "id", "approvalDescriptor": "descriptor", "reason": "requestReason"}


def answer_message(stream: Stream, pages: Iterable[Page]) -> dict[str, Any]:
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
    """A `ui` event may hold anything, and what makes no sense is passed over."""

    def __init__(self) -> None:
        self.parts: list[Part] = []
        self.metadata: Any = None
        #: Where the parts are that a later chunk may change, by kind and id.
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
        elif kind in _AS_THEY_ARE:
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
            named = _some(chunk, "id") if family == "reasoning" else {}
            new = {"type": family, **named, "text": "", "state": "streaming"}
            self._begin(family, chunk.get("id"), new)
        if part := self._find(family, chunk.get("id")):
            part.update(_some(chunk, "providerMetadata", "citations"))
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
                part["approval"] |= _some(chunk, "approved", "reason")
        else:
            part = self._find("tool", call)
        if not part:
            return
        state = part["state"] = _TOOL_STATES[kind]
        if kind == "tool-approval-request":
            asked = _some(chunk, *_REQUESTED, "isAutomatic", "signature", "inputSchemaInput")
            part["approval"] = {_REQUESTED.get(key, key): value for key, value in asked.items()}
            self._places["approval", str(chunk.get("approvalId"))] = self._places["tool", str(call)]
        elif is_input and (chunk.get("dynamic") or part.get("type") == "dynamic-tool"):
            part |= {"type": "dynamic-tool", "toolName": chunk.get("toolName")}
        elif is_input:
            part["type"] = f"tool-{chunk.get('toolName')}"
        for outcome in ("output", "errorText", "preliminary"):
            part.pop(outcome, None)
        part |= _some(chunk, "input", "output", "errorText", "preliminary")
        part |= _some(chunk, "title", "toolMetadata", "providerExecuted")
        if "providerMetadata" in chunk:
            whose = "result" if state.startswith("output") else "call"
            part[f"{whose}ProviderMetadata"] = chunk["providerMetadata"]

    def _begin(self, kind: str, part_id: object, part: Part) -> None:
        self._places[kind, str(part_id)] = len(self.parts)
        self.parts.append(part)

    def _find(self, kind: str, part_id: object) -> Part | None:
        place = self._places.get((kind, str(part_id)))
        return None if place is None else self.parts[place]


def _some(chunk: Chunk, *keys: str) -> dict[str, Any]:
    return {key: chunk[key] for key in keys if key in chunk}


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}
