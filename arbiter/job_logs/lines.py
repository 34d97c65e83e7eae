"""From what a producer sends to stored lines, and from those back to what was printed."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from arbiter.formats import jsontext
from arbiter.formats.decoding import cut
from arbiter.store.events import NewEvent, Page

LINE_BYTES = 64 * 1024


class Line(NamedTuple):
    text: str
    stream: str = "stdout"
    ts: int | None = None
    #: It goes on from its stream's previous line.
    continued: bool = False
    #: No newline was printed after it.
    partial: bool = False


class Lines:
    """A body's lines. Plain text may hold a million, so they stay strings until they are stored."""

    def __init__(self, given: Sequence[Line | str]) -> None:
        self._given = given
        texts = (line if isinstance(line, str) else line.text for line in given)
        extra = (len(_parts(text)) - 1 for text in texts if len(text) * 4 > LINE_BYTES)
        self.count = len(given) + sum(extra)

    @classmethod
    def of_text(cls, text: str) -> "Lines":
        return cls(text.replace("\r\n", "\n").removesuffix("\n").split("\n") if text else [])

    def events(self, n: int, now: int) -> Iterator[NewEvent]:
        """The lines as events, numbered from `n`."""
        for given in self._given:
            line = Line(given) if isinstance(given, str) else given
            ts, parts = now if line.ts is None else line.ts, _parts(line.text)
            for index, part in enumerate(parts):
                flags = ',"continued":true' if index or line.continued else ""
                flags += ',"partial":true' if line.partial and index == len(parts) - 1 else ""
                place = f'"n":{n},"ts":{ts},"stream":"{line.stream}"'
                yield NewEvent("line", f'{{{place},"text":{jsontext.dumps(part)}{flags}}}')
                n += 1


def _parts(text: str) -> list[str]:
    if len(text) * 4 <= LINE_BYTES:
        return [text]
    parts, start = [], 0
    while start < len(text):
        parts.append(cut(text[start : start + LINE_BYTES], LINE_BYTES))
        start += len(parts[-1])
    return parts


def printed(pages: Iterable[Page]) -> Iterator[bytes]:
    """The lines as they were printed, a page at a time."""
    open_line: dict[str, Any] | None = None  # Its newline waits: the next line may continue it.
    for page in pages:
        pieces = []
        for line in json.loads(f"[{','.join(page.data)}]"):
            if open_line and not ("continued" in line and line["stream"] == open_line["stream"]):
                pieces.append("\n")
            pieces.append(line["text"])
            open_line = None if "partial" in line else line
        yield "".join(pieces).encode(errors="backslashreplace")
    if open_line:
        yield b"\n"
