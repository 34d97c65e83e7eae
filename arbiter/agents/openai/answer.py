"""What the chunks of one response mean: text, reasoning, tool calls, and how the answer ended."""

import json
from collections.abc import Generator, Iterator
from typing import Any

from arbiter.agents.agent import Finished
from arbiter.agents.openai.chunks import DONE, NOT_A_CHUNK, Chunk
from arbiter.agents.openai.failures import Failure, raise_reported_error
from arbiter.agents.openai.finish_reasons import finish_reason
from arbiter.agents.openai.tool_calls import ToolCalls
from arbiter.formats.output import Event

# An endpoint may send the same thought under several of these, so only the first counts.
_REASONING_MEMBERS = ("reasoning_content", "reasoning", "thinking", "reasoning_details")
_REASONING_PARTS = ("thinking", "reasoning", "reasoning_text")
_WORDS_OF_A_PART = ("text", "thinking", "reasoning", "summary", "refusal")


class Answer:
    def __init__(self) -> None:
        #: A chunk has come.
        self.begun = False
        #: Text or reasoning has been yielded.
        self.has_output = False
        #: The endpoint has said that the answer is all there.
        self.complete = False
        #: The endpoint has said that no chunk follows.
        self.closed = False
        self._has_deltas = False
        self._cut_short_by: str | None = None
        self._calls = ToolCalls()
        self._usage: Any = None

    def take(self, chunk: Chunk) -> Iterator[str | Event]:
        self.begun = True
        if chunk == DONE:
            self.complete = self.closed = True
            return
        try:
            self._usage = chunk.get("usage") or self._usage
            for choice in chunk.get("choices") or ():
                yield from self._take_choice(choice, chunk)
            raise_reported_error(chunk)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise Failure(NOT_A_CHUNK) from None

    def finish(self) -> Generator[Event, None, Finished | None]:
        if not self.complete:
            problem = "the connection to the model was cut before the answer was complete"
            raise Failure(problem, temporary=True)
        yield from (Event("tool_call", call) for call in self._calls.describe())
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
        for item in _output(delta):
            self.has_output = True
            yield item
        for piece in delta.get("tool_calls") or ():
            self._calls.add(piece)
        if delta.get("function_call") and not delta.get("tool_calls"):  # The API's older form.
            self._calls.add({"function": delta["function_call"]})
        # After the text, which is kept, and before the finish reason, which says less.
        for holder in (chunk, choice, delta):
            raise_reported_error(holder)
        if reason := finish_reason(choice):
            self.complete = True
            if reason != "stop":  # A proxy's own closing `stop` must not hide it.
                self._cut_short_by = reason


def _output(delta: dict[str, Any]) -> Iterator[str | Event]:
    thought = next(filter(None, (_words(delta.get(name)) for name in _REASONING_MEMBERS)), "")
    if thought:
        yield Event("reasoning", {"delta": thought})
    content = delta.get("content")
    for part in [*(content if isinstance(content, list) else [content]), delta.get("refusal")]:
        if not (words := _words(part)):
            continue
        if not (isinstance(part, dict) and part.get("type") in _REASONING_PARTS):
            yield words
        elif words != thought:
            yield Event("reasoning", {"delta": words})


def _words(part: Any) -> str:
    """The text of a string, of a part or of a list of parts. An image or a signature has none."""
    if isinstance(part, list):
        return "".join(map(_words, part))
    if isinstance(part, dict):
        return next(filter(None, (_words(part.get(name)) for name in _WORDS_OF_A_PART)), "")
    if type(part) in (int, float):  # A gateway has read a token of digits as JSON.
        return json.dumps(part)
    return part if isinstance(part, str) else ""
