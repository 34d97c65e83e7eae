"""Rendering a stream as Server-Sent Events. `Frames` is all that a dialect gives the engine."""

import random
import re
from collections.abc import Hashable, Iterable
from enum import Enum, auto

from arbiter.store.events import Page, StoredEvent

_LINE_BREAK = re.compile(r"\r\n|\r|\n")


class Ending(Enum):
    """The reason why the server ends a connection before its stream has finished."""

    #: The connection has reached its `lifetime_seconds`.
    CYCLED = auto()
    #: The worker is shutting down, or the database is unavailable or has lost commits.
    INTERRUPTED = auto()
    #: The reader's API key was revoked, or its ticket expired.
    REFUSED = auto()
    #: The client closed the connection.
    HUNG_UP = auto()


def frame(data: str | None = None, *, event: str | None = None, id: object = None) -> str:
    """Format one Server-Sent Events frame.

    :param data: The frame's data. Each of its lines becomes a `data:` line. None sends no data.
    :param event: The name for the `event:` field, or None to leave that out.
    :param id: The value for the `id:` field, which a browser sends back as `Last-Event-ID` when it
        reconnects, or None to leave that out.
    :return: The frame's text, with the blank line that ends it.
    :raises ValueError: If `event` or `id` holds a line break.
    """
    fields = {"id": id, "event": event}
    lines = [f"{name}: {value}" for name, value in fields.items() if value is not None]
    if any(map(_LINE_BREAK.search, lines)):
        raise ValueError("a frame's id and event cannot hold a line break")
    if data is not None:
        lines += [f"data: {line}" for line in _LINE_BREAK.split(data)]
    return "\n".join(lines) + "\n\n"


def retry_soon() -> str:
    """Make a `retry:` frame with a short random delay, so readers do not reconnect all at once."""
    return f"retry: {random.randint(200, 1000)}\n\n"


class Frames:
    """Renders one connection's events as SSE text. Subclass it to define a wire format.

    Make a new instance for each connection. The methods run outside the request's context, and must
    not block.
    """

    #: A cache key for rendering: readers of a stream with an equal key and filter are sent the same
    #: bytes, rendered once. None renders for each reader, as frames that depend on the reader need.
    shared_as: Hashable = None
    #: The seconds between heartbeats on this connection. None uses ARBITER_HEARTBEAT_SECONDS.
    heartbeat_seconds: float | None = None
    #: The seconds after which the server ends the connection, for the client to reconnect. None
    #: sets no limit.
    lifetime_seconds: float | None = None
    #: An SSE id to send as the connection opens, so that a client that reconnects before its first
    #: event keeps its place. None sends no id.
    opening_id: object = None
    #: The seconds of silence before the closing frame, so that the client gets it in a separate
    #: read.
    quiet_before_closing_seconds: float = 0

    #: Whether the client would take a normal close for a complete answer, and not resume. While it
    #: is true, a worker that shuts down keeps the connection as long as it can, and then aborts it.
    #: Set it to false once the stream's last frame is rendered.
    must_finish = False
    #: Set it to true to end the response after the text that is being rendered.
    ends_response = False

    def opening(self) -> str:
        """Render the text that is sent first on the connection, before any event.

        :return: By default a frame with `opening_id`, or "" if that is None.
        """
        return "" if self.opening_id is None else frame(id=self.opening_id)

    def event(self, event: StoredEvent) -> str:
        """Render one event as an SSE frame.

        :param event: The event, with its `seq`, its `type`, and its `data` as JSON text.
        :return: The text to send, or "" for none. By default the seq is the frame's id, and the
            type is its event name.
        """
        return frame(event.data, event=event.type, id=event.seq)

    def events(self, page: Page) -> str:
        """Render a page of events. Override this instead of `event` to do it in one pass.

        :param page: Consecutive events that passed the reader's filter, perhaps none. Iterating
            over it yields each as a `StoredEvent`.
        :return: The text to send. By default, the results of `event`, joined.
        """
        return "".join(map(self.event, page))

    def backlog(self, page: Page) -> str:
        """Render a page of past events, which the reader is catching up on from the table.

        :param page: The events, as for `events`.
        :return: The text to send. By default, the result of `events`.
        """
        return self.events(page)

    def signal(self, stream: str, type: str, data: str) -> str:
        """Render a signal, or a list of viewers. Neither is stored, so the frame must have no id.

        :param stream: The name of the stream that it was sent to.
        :param type: The signal's type, or `stream.viewers`.
        :param data: Its data, as JSON text.
        :return: The text to send, or "" for none. By default the type is the frame's event name.
        """
        return f"event: {type}\ndata: {data}\n\n"

    def heartbeat(self, seq: int) -> str:
        """Render the heartbeat that keeps an idle connection open.

        :param seq: The reader's position in the stream, counting events that its filter rejected.
        :return: The text to send. By default, an SSE comment.
        """
        return ": heartbeat\n\n"

    def gap(self, page: Page) -> str | None:
        """Render a notice that events the reader has not seen were trimmed or deleted.

        :param page: The next page that can be read. The events up to `page.after` are gone.
        :return: The text to send before that page, or None, the default, to end the connection.
        """
        return None

    def skipped(self, after: int, upto: int) -> str:
        """Render a notice that a range of events was skipped at the reader's request.

        :param after: The last seq before the skipped range.
        :param upto: The last seq that was skipped.
        :return: The text to send. By default, nothing.
        """
        return ""

    def closing(self, reason: Ending) -> str:
        """Render the last text on a connection that the server ends before its stream finishes.

        :param reason: Why the server ends the connection.
        :return: The text to send. By default a short `retry:` delay if the reason is
            `Ending.INTERRUPTED`, and otherwise nothing.
        """
        return retry_soon() if reason is Ending.INTERRUPTED else ""

    def cut_short(self) -> str:
        """Render a notice that the stream is incomplete, for a `must_finish` connection.

        It is sent only where the client could not tell an aborted connection from a normal close.

        :return: The text to send. By default, nothing.
        """
        return ""


class PlainFrames(Frames):
    """Renders each event with its seq as the id, its type as the name, and its stored data."""

    shared_as: Hashable = "plain"

    def events(self, page: Page) -> str:
        return plain_frames(page.rows())


def plain_frames(events: Iterable[tuple[int, str, str]]) -> str:
    return "".join([f"id: {seq}\nevent: {type}\ndata: {data}\n\n" for seq, type, data in events])
