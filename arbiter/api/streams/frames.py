"""The SSE formats of named streams: JSON, text, and many streams on one connection."""

import re
from collections.abc import Sequence

from arbiter.errors import Invalid
from arbiter.formats import jsontext
from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames, PlainFrames, frame
from arbiter.store.events import Page, StoredEvent
from arbiter.streams.lists import Recall, checksum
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
        return frame(_bare(event.data), event=event.type, id=event.seq)

    def signal(self, stream: str, type: str, data: str) -> str:
        """Render a signal as an event is rendered, but with no id.

        :param stream: The name of the stream that it was sent to.
        :param type: The signal's type, or `stream.viewers`.
        :param data: Its data, as JSON text.
        :return: The frame.
        """
        return frame(_bare(data), event=type)


def _bare(data: str) -> str:
    if not data.startswith('"'):
        return data
    # UTF-8 has no way to carry half of a surrogate pair.
    return _LONE_SURROGATE.sub("\ufffd", jsontext.loads(data))


def list_id(cursors: Sequence[Cursor]) -> str:
    """Format a reader's positions in several streams, sorted by name, as an SSE id."""
    names = [cursor.stream.ref.name for cursor in cursors]
    return ".".join([checksum(names), *map(position_id, cursors)])


def parse_list_id(
    text: str | None, names: Sequence[str], recall: Recall | None
) -> dict[str, Position]:
    """Parse an id that `list_id` made into positions by name. With no id there are none.

    It must be for `names`, or for another list that `recall` knows, or else this raises Invalid.
    """
    check, *positions = (text or "").split(".")
    earlier = recall(names, check) if recall else None
    if not text:
        return {}
    its_names = names if check == checksum(names) else earlier
    if not its_names or len(positions) != len(its_names):
        raise Invalid(last_id_location(), "is not an id of this set of streams")
    return dict(zip(its_names, map(parse_position, positions), strict=True))


class ManyFrames(Frames):
    """Renders the events of several named streams as the frames of one connection.

    An id holds the reader's position in every stream, so no two readers share frames.
    """

    def __init__(self, cursors: Sequence[Cursor], announce: bool) -> None:
        self._index = {cursor.stream.ref.name: index for index, cursor in enumerate(cursors, 1)}
        self._parts = list_id(cursors).split(".")
        self.opening_id = ".".join(self._parts) if announce else None

    def signal(self, stream: str, type: str, data: str) -> str:
        return f'event: {type}\ndata: {{"stream":"{stream}","data":{data}}}\n\n'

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
