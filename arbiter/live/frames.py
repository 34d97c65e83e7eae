"""How a stream looks on the wire. This is all that a dialect tells the engine."""

import random
import re
from collections.abc import Hashable
from enum import Enum, auto

from arbiter.store.events import Page, StoredEvent

_LINE_BREAK = re.compile(r"\r\n|\r|\n")


class Ending(Enum):
    """Why the server ends a connection whose stream is not finished."""

    CYCLED = auto()
    #: The worker is leaving, or the database is away.
    INTERRUPTED = auto()
    #: The key was revoked or the ticket expired.
    REFUSED = auto()
    HUNG_UP = auto()


def frame(data: str | None = None, *, event: str | None = None, id: object = None) -> str:
    """One frame. Line breaks in `data` stay data; in the other fields they are an error."""
    fields = {"id": id, "event": event}
    lines = [f"{name}: {value}" for name, value in fields.items() if value is not None]
    if any(map(_LINE_BREAK.search, lines)):
        raise ValueError("a frame's id and event cannot hold a line break")
    if data is not None:
        lines += [f"data: {line}" for line in _LINE_BREAK.split(data)]
    return "\n".join(lines) + "\n\n"


def retry_soon() -> str:
    """Jittered, so that readers who were sent away together do not come back together."""
    return f"retry: {random.randint(200, 1000)}\n\n"


class Frames:
    """One connection's frames. Each method returns text, and none may wait for anything."""

    #: Readers of a stream whose `shared_as` is equal are sent the same bytes, rendered once.
    #: None renders for each reader, which is right if frames depend on who reads.
    shared_as: Hashable = None
    #: None takes ARBITER_HEARTBEAT_SECONDS.
    heartbeat_seconds: float | None = None
    #: How long a connection lasts before it is cycled. None is for ever.
    lifetime_seconds: float | None = None
    #: An id to open with, where a reconnect before the first event would otherwise lose its place.
    opening_id: object = None
    #: How long nothing is sent before the closing frame, so that it arrives in a read of its own.
    quiet_before_closing_seconds: float = 0

    #: Set while a clean end would pass for the stream's own, with a client that does not resume.
    #: A worker that leaves then keeps the reader as long as it can, and breaks the connection.
    must_finish = False

    def opening(self) -> str:
        return "" if self.opening_id is None else frame(id=self.opening_id)

    def event(self, event: StoredEvent) -> str:
        return frame(event.data, event=event.type, id=event.seq)

    def events(self, page: Page) -> str:
        """A page's frames. Override this, not `event`, to build them in one pass."""
        return "".join(map(self.event, page))

    def backlog(self, page: Page) -> str:
        """The same for a page that the reader is catching up on."""
        return self.events(page)

    def heartbeat(self, seq: int) -> str:
        """`seq` is how far the reader has come, counting what its filter rejected."""
        return ": heartbeat\n\n"

    def gap(self, page: Page) -> str | None:
        """Say that the events up to `page.after` are gone. None ends the connection instead."""
        return None

    def skipped(self, after: int, upto: int) -> str:
        """Say that the events after `after`, up to `upto`, were passed over on request."""
        return ""

    def closing(self, reason: Ending) -> str:
        return retry_soon() if reason is Ending.INTERRUPTED else ""

    def cut_short(self) -> str:
        """With `must_finish`: what says so where a broken connection would look like an end."""
        return ""


class PlainFrames(Frames):
    """The seq as id, the type as event, and the data as it is stored."""

    shared_as: Hashable = "plain"

    def events(self, page: Page) -> str:
        return "".join(
            [f"id: {seq}\nevent: {type}\ndata: {data}\n\n" for seq, type, data in page.rows()]
        )
