"""A finished answer as the message that the AI SDK's client would have made of its chunks."""

from collections.abc import Iterable
from typing import Any

from arbiter import jsontext
from arbiter.api.chats.chunks import Chunk, Chunks
from arbiter.runs.coalesce import merge_text
from arbiter.store.events import Page
from arbiter.store.streams import Stream

_AS_THEY_ARE = ("source-url", "source-document", "file", "reasoning-file", "custom")
_TOOL_STATES = {
    "tool-input-start": "input-streaming",
    "tool-input-available": "input-available",
    "tool-input-error": "output-error",
    "tool-approval-request": "approval-requested",
    "tool-output-available": "output-available",
    "tool-output-error": "output-error",
    "tool-output-denied": "output-denied",
}


def answer_message(stream: Stream, pages: Iterable[Page]) -> dict[str, Any]:
    chunks, message = Chunks(), _Message()
    for page in pages:
        for seq, event_type, data, _ in merge_text(page):
            for chunk in chunks.of(stream, seq, event_type, jsontext.loads(data)):
                message.add(chunk)
    metadata = {} if message.metadata is None else {"metadata": message.metadata}
    return {"id": stream.ref.name, "role": "assistant", **metadata, "parts": message.parts}


class _Message:
    """A `ui` event may hold anything, and what makes no sense is passed over."""

    def __init__(self) -> None:
        self.parts: list[dict[str, Any]] = []
        self.metadata: Any = None
        #: The parts that a later chunk may change, by kind and id.
        self._known: dict[tuple[str, str], dict[str, Any]] = {}

    def add(self, chunk: Chunk) -> None:
        kind = chunk["type"]
        family, _, step = kind.partition("-")
        if family in ("text", "reasoning") and step in ("start", "delta", "end"):
            self._add_text(family, step, chunk)
        elif kind in _TOOL_STATES:
            self._add_tool(chunk)
        elif family == "data" and not chunk.get("transient"):
            if "id" in chunk:  # It replaces the part of that type and id.
                self._part(kind, chunk["id"], {}).update(chunk)
            else:
                self.parts.append(chunk)
        elif kind in _AS_THEY_ARE:
            self.parts.append(chunk)
        elif kind == "start-step":
            self.parts.append({"type": "step-start"})
        elif "messageMetadata" in chunk:
            self.metadata = _merged(self.metadata, chunk["messageMetadata"])

    def _add_text(self, family: str, step: str, chunk: Chunk) -> None:
        key = family, str(chunk.get("id"))
        if step == "start":
            self._known.pop(key, None)
        part = self._part(*key, {"type": family, "text": "", "state": "done"})
        if step == "delta":
            part["text"] += str(chunk.get("delta", ""))

    def _add_tool(self, chunk: Chunk) -> None:
        call, name = chunk.get("toolCallId"), chunk.get("toolName")
        named = (
            {"type": "dynamic-tool", "toolName": name}
            if chunk.get("dynamic")
            else {"type": f"tool-{name}"}
        )
        if name is not None or ("tool", str(call)) in self._known:
            part = self._part("tool", call, {**named, "toolCallId": call})
            part["state"] = _TOOL_STATES[chunk["type"]]
            part.update(
                {key: chunk[key] for key in ("input", "output", "errorText") if key in chunk}
            )
            if "approvalId" in chunk:
                part["approval"] = {"id": chunk["approvalId"]}

    def _part(self, kind: str, part_id: object, new: dict[str, Any]) -> dict[str, Any]:
        if (part := self._known.setdefault((kind, str(part_id)), new)) is new:
            self.parts.append(part)
        return part


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}
