"""Assembling a model's tool calls from the pieces in which they are streamed.

OpenAI numbers the calls with `index`, and sends each id and name once. Other endpoints leave the
index out or always send 0, leave the id out or change it, and repeat what they have already sent.
"""

import json
from dataclasses import dataclass
from typing import Any

from arbiter.formats import jsontext


@dataclass
class _Call:
    """A tool call as assembled so far, or one streamed piece of a call."""

    index: int | None
    id: str
    name: str
    arguments: str
    #: What the model wants back with the call, as Gemini does its thought's signature.
    extra_content: Any = None

    def has_all_arguments(self) -> bool:
        try:
            return self.arguments.rstrip().endswith("}") and json.loads(self.arguments) is not None
        except ValueError:
            return False

    def is_replaced_by(self, arguments: str) -> bool:
        """Whether `arguments` begin a new JSON object after this call's own is complete."""
        return arguments.lstrip().startswith("{") and self.has_all_arguments()

    def extend(self, piece: "_Call") -> None:
        self.id, self.extra_content = self.id or piece.id, piece.extra_content or self.extra_content
        self.name = piece.name if piece.name.startswith(self.name) else self.name + piece.name
        if not self.is_replaced_by(piece.arguments):
            self.arguments += piece.arguments
        elif piece.arguments != "{}":  # An empty object before or after the real one is a filler.
            self.arguments = piece.arguments


class ToolCalls:
    """The tool calls of one answer, assembled as their pieces arrive."""

    def __init__(self) -> None:
        self._calls: list[_Call] = []

    def add(self, sent: dict[str, Any]) -> None:
        """Merge a streamed piece into the tool call that it continues, or begin a new call."""
        function = sent.get("function") or {}
        arguments = function.get("arguments")
        if not isinstance(arguments, str):
            arguments = "" if arguments is None else jsontext.dumps(arguments, nan_as_null=True)
        call_id, name = str(sent.get("id") or ""), str(function.get("name") or "")
        piece = _Call(sent.get("index"), call_id, name, arguments, sent.get("extra_content"))
        candidates = [
            call for call in self._calls if piece.index is None or call.index in (None, piece.index)
        ]
        if not (call_id or name or arguments):  # Gemini may send a signature as a piece of its own.
            for call in candidates[-1:]:
                call.extend(piece)
        elif same_id := [call for call in candidates if piece.id and call.id == piece.id]:
            same_id[-1].extend(piece)
        elif candidates and not _begins_another(piece, candidates[-1]):
            candidates[-1].extend(piece)
        else:
            if candidates and not (piece.id or piece.name):  # The same tool, called again.
                piece.name = candidates[-1].name
            self._calls.append(piece)

    def describe(self) -> list[dict[str, Any]]:
        """Return the data of a `tool_call` event for each call."""
        return [
            {"kind": call.name, "id": call.id, "arguments": call.arguments}
            | ({"extra_content": call.extra_content} if call.extra_content else {})
            for call in self._calls
        ]


def _begins_another(piece: _Call, last: _Call) -> bool:
    """Guess whether a piece begins a new tool call, when neither its index nor its id tells."""
    if piece.id and last.id:  # A new id with nothing but more arguments is an id that changed.
        return bool(piece.name) or not piece.arguments or last.has_all_arguments()
    if piece.name and piece.name != last.name:
        return last.has_all_arguments()  # Before that, it is the rest of the name.
    if not last.is_replaced_by(piece.arguments):
        return False
    if piece.name and not last.id:  # An endpoint without ids sends each call whole.
        return True
    return piece.arguments != last.arguments and "{}" not in (piece.arguments, last.arguments)
