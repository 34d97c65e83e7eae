"""The SSE formats of named streams: JSON, text, and many streams on one connection."""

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
    """Format a reader's position in a named stream as an SSE id.

    A deleted stream looks finished, and an id at its end is answered with 204, which stops a
    browser. A reader that waits for the name to be written again must go on, so its id ends in `w`.
    """
    return f"{cursor.after}w" if cursor.waiting else str(cursor.after)


def parse_position(text: str) -> Position:
    """Parse an SSE id that `position_id` made into the reader's position."""
    return Position(parse_seq(text.removesuffix("w")), text.endswith("w"))


class StreamFrames(Frames):
    """The base class for serving a named stream in a wire format of your own.

    Override `event(event)`. It is given a `StoredEvent`, with `.seq`, `.type` and `.data` as JSON
    text, and returns the text to send, usually from `frame`. Each frame's id must be its event's
    seq. It is also given `stream.gap` and `stream.end`. It runs outside the request's context, and
    must not wait for anything.

    Pass a new instance to `Arbiter.stream` for each request. If frames do not depend on the reader,
    set `shared_as` to a name of your own, and each is rendered once for all readers.
    """

    def gap(self, page: Page) -> str | None:
        """Render the notice that events are no longer kept, by passing `stream.gap` to `event`.

        :param page: The page that follows the missing events.
        :return: The text to send. An override may return None to end the connection instead.
        """
        return self.event(gap_event(page))


class JsonFrames(StreamFrames, PlainFrames):
    """The default format of a named stream, in which a frame's data is its event's JSON."""


class TextFrames(StreamFrames):
    """A format for `Arbiter.stream` that sends strings as bare text, as `format=text` does."""

    shared_as = "text"

    def event(self, event: StoredEvent) -> str:
        """Render one event as a frame: a string without its JSON quoting, other data as JSON.

        :param event: The stored event, whose `data` is JSON text.
        :return: The frame, with the event's seq as its id and the event's type as its name.
        """
        text = event.data
        if text.startswith('"'):  # UTF-8 has no way to carry half of a surrogate pair.
            text = _LONE_SURROGATE.sub("\ufffd", jsontext.loads(text))
        return frame(text, event=event.type, id=event.seq)


class ManyFrames(Frames):
    """Renders the events of several named streams as the frames of one connection.

    An id holds the reader's position in every stream, so no two readers share frames.
    """

    def __init__(self, cursors: Sequence[Cursor], announce: bool) -> None:
        names = [cursor.stream.ref.name for cursor in cursors]
        self._index = {name: index for index, name in enumerate(names, 1)}
        self._parts = [_checksum(names), *map(position_id, cursors)]
        self.opening_id = ".".join(self._parts) if announce else None

    @staticmethod
    def positions(last_id: str, names: Sequence[str]) -> list[Position]:
        """Parse an id into a position in each stream. Raises Invalid if it is for other streams."""
        check, *positions = last_id.split(".")
        if check != _checksum(names) or len(positions) != len(names):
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


def _checksum(names: Sequence[str]) -> str:
    return hashlib.blake2b(" ".join(names).encode(), digest_size=4).hexdigest()
