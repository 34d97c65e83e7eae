"""Parsing a model's response into JSON chunks, however its bytes are split into reads.

An SSE library would drop, in silence, three things that endpoints send: an `error:` field, JSON
outside any field, and a last event with no blank line after it. The Content-Type is often wrong, so
each line is judged by how it begins.
"""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import Any, Literal

from arbiter.agents.openai.failures import Failure, explain, raise_reported_error

DONE: Literal["[DONE]"] = "[DONE]"
NOT_A_CHUNK = "the model sent something that is not a chat completion chunk"

Chunk = dict[str, Any] | Literal["[DONE]"]

# Not `str.splitlines`, which also splits at U+2028 and its kin inside the model's text.
_LINE_END = re.compile(r"\r\n|\r|\n")
_NOT_SPACE = re.compile(r"\S")
_value_at = json.JSONDecoder(strict=False).raw_decode


class _NotJSON(Failure):
    """The model sent text that does not parse as JSON."""


def read_chunks(pieces: Iterable[bytes]) -> Iterator[Chunk]:
    """Parse a response's bytes, whether SSE or bare JSON, and yield each object and `[DONE]`."""
    lines = _lines(pieces)
    event = ""
    data: list[str] = []
    for line in lines:
        name, _, value = line.partition(":")
        value = value.removeprefix(" ")
        if name == "event":
            event = value.strip()
        elif name == "data":
            data.append(value)
        is_json = line.lstrip().startswith(("{", "["))
        # Nothing follows [DONE], so do not wait for its blank line.
        if not line or is_json or name == "error" or (name == "data" and value.startswith(DONE)):
            yield from _event(event, "\n".join(data))
            event, data = "", []
        if name == "error":  # As llama.cpp reports one.
            yield from _event("error", value)
        elif is_json:
            yield from _outside_events(line, lines)
    with suppress(_NotJSON):  # The last event was cut off. `Answer` decides if that matters.
        yield from _event(event, "\n".join(data))


def _lines(pieces: Iterable[bytes]) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder("utf-8-sig")("replace")
    unfinished: list[str] = []
    after_cr = False
    for text in filter(None, map(decoder.decode, pieces)):
        # A CR ends its line at once, so the LF of a CRLF may come with the next read.
        *ended, rest = _LINE_END.split(text.removeprefix("\n") if after_cr else text)
        after_cr = text.endswith("\r")
        for end in ended:
            yield "".join([*unfinished, end])
            unfinished.clear()
        unfinished.append(rest)
    if last := "".join(unfinished):
        yield last


def _event(event: str, data: str) -> Iterator[Chunk]:
    if event == "error":
        try:
            error = json.loads(data)
        except (ValueError, RecursionError):
            error = data
        wrapped = isinstance(error, dict) and error.get("error")
        yield error if wrapped else {"error": error or "it gave no reason"}
    elif event == "ping":
        yield {}
    else:
        yield from _values(data)


def _outside_events(first: str, rest: Iterator[str]) -> Iterator[Chunk]:
    """Parse an answer or error sent as bare JSON, in one line or over the rest of the body."""
    try:
        chunks = list(_values(first))
    except _NotJSON:
        # Proxies close even a broken stream with `data: [DONE]`.
        document = [first, *takewhile(lambda line: not line.startswith("data:"), rest)]
        chunks = list(_values("\n".join(document)))
    for chunk in chunks:
        if chunk != DONE and "choices" not in chunk and "usage" not in chunk:
            raise_reported_error(chunk)
            raise Failure(f"{NOT_A_CHUNK}; check base_url: {explain(chunk)}")
        yield chunk


def _values(text: str) -> Iterator[Chunk]:
    index = 0
    while start := _NOT_SPACE.search(text, index):
        if text.startswith(DONE, start.start()):
            yield DONE
            return
        try:
            value, index = _value_at(text, start.start())
        except (ValueError, RecursionError):
            raise _NotJSON(f"{NOT_A_CHUNK}: {text}") from None
        for chunk in value if isinstance(value, list) else [value]:
            if not isinstance(chunk, dict):
                raise Failure(f"{NOT_A_CHUNK}: {text}")
            yield chunk
