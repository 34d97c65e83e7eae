"""Converting a producer's log lines into stored events, and those back into printed text."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from arbiter.formats import jsontext
from arbiter.formats.decoding import cut
from arbiter.store.events import NewEvent, Page

LINE_BYTES = 64 * 1024


class Line(NamedTuple):
    """One line of a job log, as its producer sent it."""

    text: str
    stream: str = "stdout"
    ts: int | None = None
    #: Whether this line continues the previous line of the same output, such as stdout.
    continued: bool = False
    #: Whether this line was printed without a newline after it.
    partial: bool = False


class Lines:
    """The log lines of one write. A line over 64 KiB is stored, and counted, as several.

    Plain text may hold a million lines, so they stay strings until they are stored.
    """

    def __init__(self, given: Sequence[Line | str]) -> None:
        self._given = given
        texts = (line if isinstance(line, str) else line.text for line in given)
        extra = (len(_parts(text)) - 1 for text in texts if len(text) * 4 > LINE_BYTES)
        self.count = len(given) + sum(extra)

    @classmethod
    def of_text(cls, text: str) -> "Lines":
        return cls(text.replace("\r\n", "\n").removesuffix("\n").split("\n") if text else [])

    def events(self, n: int, now: int) -> Iterator[NewEvent]:
        """Yield the events that store the lines, numbered from `n`. `now` is the default time."""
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
    """Yield a job log's text as it was printed, one page of events at a time."""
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
