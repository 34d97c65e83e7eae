"""Turning a chat completion's chunks into text, reasoning, tool calls and a finish reason."""

import json
from collections.abc import Generator, Iterator
from typing import Any

from arbiter.agents.agent import Finished
from arbiter.agents.openai.chunks import DONE, NOT_A_CHUNK, Chunk
from arbiter.agents.openai.failures import Failure, explain, raise_reported_error
from arbiter.agents.openai.finish_reasons import finish_reason
from arbiter.agents.openai.tool_calls import ToolCalls
from arbiter.formats.output import Event

# An endpoint may send the same thought under several of these, so only the first counts.
_REASONING_MEMBERS = ("reasoning_content", "reasoning", "thinking", "reasoning_details")
_REASONING_PARTS = ("thinking", "reasoning", "reasoning_text")
_TEXT_MEMBERS = ("text", "thinking", "reasoning", "summary", "refusal")


class Answer:
    """One response of the model's, which turns chunks into run output as they arrive."""

    def __init__(self) -> None:
        #: Whether any chunk has arrived.
        self.begun = False
        #: Whether any text or reasoning has been yielded.
        self.has_output = False
        #: Whether the endpoint has marked the answer as complete, as a finish reason does.
        self.complete = False
        #: Whether the endpoint has sent `[DONE]`, after which no chunk follows.
        self.closed = False
        self._has_deltas = False
        #: Whether the model has sent text or a finish reason. `[DONE]` may be only a proxy's.
        self._answered = False
        #: The last chunk that was no part of a completion, which may say why there is none.
        self._stray: Chunk | None = None
        self._cut_short_by: str | None = None
        self._calls = ToolCalls()
        self._usage: Any = None

    def take(self, chunk: Chunk) -> Iterator[str | Event]:
        """Process one chunk, and yield its text and reasoning. Raises Failure at an error."""
        self.begun = True
        if chunk == DONE:
            self.complete = self.closed = True
            return
        if chunk and not (chunk.get("choices") or chunk.get("usage")):
            self._stray = chunk
        try:
            self._usage = chunk.get("usage") or self._usage
            for choice in chunk.get("choices") or ():
                yield from self._take_choice(choice, chunk)
            raise_reported_error(chunk)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise Failure(NOT_A_CHUNK) from None

    def finish(self) -> Generator[Event, None, Finished | None]:
        """Yield the answer's tool calls and usage. Raises Failure if it is cut off or missing."""
        if not self.complete:
            problem = "the connection to the model was cut before the answer was complete"
            raise Failure(problem, temporary=True)
        calls = self._calls.describe()
        if not (self._answered or calls):
            instead = f": {explain(self._stray)}" if self._stray else ""
            raise Failure(f"the model sent no answer{instead}", temporary=True)
        yield from (Event("tool_call", call) for call in calls)
        if self._usage:
            yield Event("token_usage", self._usage)
        return Finished({"finish_reason": self._cut_short_by}) if self._cut_short_by else None

    def _take_choice(self, choice: Any, chunk: dict[str, Any]) -> Iterator[str | Event]:
        delta = choice.get("delta") or {}
        self._has_deltas |= bool(delta)
        # An endpoint that does not stream sends one whole message. After deltas, it repeats them.
        if not self._has_deltas and isinstance(choice.get("message"), dict):
            delta = choice["message"]
            self.complete |= chunk.get("object") != "chat.completion.chunk"
        elif not self._has_deltas and isinstance(choice.get("text"), str):  # The API's older form.
            delta = {"content": choice["text"]}
        for item in _output(delta):
            self.has_output = True
            self._answered |= isinstance(item, str)
            yield item
        for piece in delta.get("tool_calls") or ():
            self._calls.add(piece)
        if delta.get("function_call") and not delta.get("tool_calls"):  # The API's older form.
            self._calls.add({"function": delta["function_call"]})
        # Look for errors after yielding the text, and before the less specific finish reason.
        for holder in (chunk, choice, delta):
            raise_reported_error(holder)
        if reason := finish_reason(choice):
            self.complete = self._answered = True
            if reason != "stop":  # A proxy's own closing `stop` must not hide an earlier reason.
                self._cut_short_by = reason


def _output(delta: dict[str, Any]) -> Iterator[str | Event]:
    thought = next(filter(None, (_text_of(delta.get(name)) for name in _REASONING_MEMBERS)), "")
    if thought:
        yield Event("reasoning", {"delta": thought})
    content = delta.get("content")
    for part in [*(content if isinstance(content, list) else [content]), delta.get("refusal")]:
        if not (words := _text_of(part)):
            continue
        if not (isinstance(part, dict) and part.get("type") in _REASONING_PARTS):
            yield words
        elif words != thought:
            yield Event("reasoning", {"delta": words})


def _text_of(part: Any) -> str:
    """Extract the text of a string, a content part or a list of parts.

    An image or a signature has none.
    """
    if isinstance(part, list):
        return "".join(map(_text_of, part))
    if isinstance(part, dict):
        return next(filter(None, (_text_of(part.get(name)) for name in _TEXT_MEMBERS)), "")
    if type(part) in (int, float):  # A gateway has read a token of digits as JSON.
        return json.dumps(part)
    return part if isinstance(part, str) else ""
