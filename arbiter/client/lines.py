"""Splits a program's output into the lines that a job log stores."""

import codecs
import json
import time
from collections.abc import Callable
from typing import Any

from arbiter.formats.decoding import stream_decoder

#: An unfinished line, such as a progress bar, is sent once it is this old or this long.
PARTIAL_SECONDS = 2.0
PARTIAL_CHARACTERS = 2**18
#: No line is cut into shorter parts. It is more than the flag that the rest gains, so the rest
#: always fits where the whole line was in the spool.
MIN_PART_CHARACTERS = 32


class LineCutter:
    """Splits one output stream into log lines, and passes them to `emit` as they complete."""

    def __init__(self, stream: str, encoding: str, emit: Callable[[list[Any]], None]) -> None:
        self._stream, self._emit = stream, emit
        self._decoder: codecs.IncrementalDecoder = stream_decoder(encoding)
        self._pending, self._pending_since = "", 0.0
        self._continued = False

    def feed(self, chunk: bytes, final: bool = False) -> None:
        self.feed_text(self._decoder.decode(chunk, final), final)

    def feed_text(self, text: str, final: bool = False) -> None:
        """Add text. An unfinished line is held back unless it is old, long or `final`."""
        now = time.monotonic()
        *whole, rest = (self._pending + text).split("\n")
        if whole or not self._pending:
            self._pending_since = now
        lines = [self._line(text, partial=False) for text in whole]
        overdue = now - self._pending_since > PARTIAL_SECONDS or len(rest) > PARTIAL_CHARACTERS
        if rest and (final or overdue):
            lines.append(self._line(rest, partial=True))
            rest = ""
        self._pending = rest
        if lines:
            self._emit(lines)

    def _line(self, text: str, partial: bool) -> dict[str, object]:
        flags = {"continued": self._continued, "partial": partial}
        self._continued = partial
        line = {"text": text, "stream": self._stream, "ts": time.time_ns() // 10**6}
        return line | {name: True for name, is_set in flags.items() if is_set}


def encode_line(line: dict[str, object]) -> bytes:
    return json.dumps(line).encode() + b"\n"


def split_line(encoded: bytes, most_bytes: int) -> tuple[bytes, bytes] | None:
    """Split an encoded line into a start of at most `most_bytes`, and the rest.

    The log's readers join the two again. Returns None if the line is too short to split.
    """
    line = json.loads(encoded)
    text, length = line["text"], min(len(line["text"]), 2 * most_bytes)
    while (length := length // 2) >= MIN_PART_CHARACTERS:
        start = encode_line(line | {"text": text[:length], "partial": True})
        if len(start) <= most_bytes:
            return start, encode_line(line | {"text": text[length:], "continued": True})
    return None
