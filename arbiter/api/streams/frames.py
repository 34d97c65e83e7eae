"""Named streams on the wire: as JSON, as text, and many on one connection."""

import hashlib
import re
from collections.abc import Sequence

from arbiter.errors import Invalid
from arbiter.formats import jsontext
from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames, PlainFrames, frame
from arbiter.store.events import Page, StoredEvent
from arbiter.streams.reading import Position, gap_event
from arbiter.web.sse import last_id_location, parse_seq

_LONE_SURROGATE = re.compile("[\ud800-\udfff]")


def position_id(cursor: Cursor) -> str:
    """A position as an id.

    A deleted stream looks finished, and an id at its end is answered with 204, which stops a
    browser. A reader that waits for the name to be written again must go on, so its id ends in `w`.
    """
    return f"{cursor.after}w" if cursor.waiting else str(cursor.after)


def parse_position(text: str) -> Position:
    """Read an id that `position_id` has made."""
    return Position(parse_seq(text.removesuffix("w")), text.endswith("w"))


class StreamFrames(Frames):
    """Subclass this and override `event` to serve a named stream in a wire format of your own.

    `event` is also given `stream.gap` and `stream.end`. Each frame's id must be its event's seq.
    """

    def gap(self, page: Page) -> str | None:
        return self.event(gap_event(page))


class JsonFrames(StreamFrames, PlainFrames):
    pass


class TextFrames(StreamFrames):
    shared_as = "text"

    def event(self, event: StoredEvent) -> str:
        text = event.data
        if text.startswith('"'):  # UTF-8 has no way to carry half of a surrogate pair.
            text = _LONE_SURROGATE.sub("\ufffd", jsontext.loads(text))
        return frame(text, event=event.type, id=event.seq)


class ManyFrames(Frames):
    """An id holds the reader's position in every stream, so no two readers share frames."""

    def __init__(self, cursors: Sequence[Cursor], announce: bool) -> None:
        names = [cursor.stream.ref.name for cursor in cursors]
        self._index = {name: index for index, name in enumerate(names, 1)}
        self._parts = [_check(names), *map(position_id, cursors)]
        self.opening_id = ".".join(self._parts) if announce else None

    @staticmethod
    def positions(last_id: str, names: Sequence[str]) -> list[Position]:
        check, *positions = last_id.split(".")
        if check != _check(names) or len(positions) != len(names):
            raise Invalid(last_id_location(), "is not an id of this set of streams")
        return list(map(parse_position, positions))

    def events(self, page: Page) -> str:
        return self._frames(page.stream.ref.name, list(page.rows()))

    def gap(self, page: Page) -> str:
        return self._frames(page.stream.ref.name, [gap_event(page)])

    def _frames(self, name: str, rows: Sequence[tuple[int, str, str]]) -> str:
        if not rows:
            return ""
        index, parts = self._index[name], self._parts
        before, after = ".".join(parts[:index]), ".".join(["", *parts[index + 1 :]])
        parts[index] = str(rows[-1][0])
        return "".join(
            [
                f"id: {before}.{seq}{after}\nevent: {type}\n"
                f'data: {{"stream":"{name}","seq":{seq},"data":{data}}}\n\n'
                for seq, type, data in rows
            ]
        )


def _check(names: Sequence[str]) -> str:
    return hashlib.blake2b(" ".join(names).encode(), digest_size=4).hexdigest()
