"""Where a read of a named stream starts, and pages of its events with their times."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from arbiter.errors import Conflict
from arbiter.formats.checks import check_type
from arbiter.live.follow import Cursor
from arbiter.store.events import EVERYTHING, Filter, Page, StoredEvent
from arbiter.store.log import Store
from arbiter.store.signals import REDACTED
from arbiter.store.streams import Stream, StreamRef
from arbiter.streams.writes import END

#: How many streams one connection may follow.
MAX_STREAMS = 100
GAP = "stream.gap"


def gap_event(page: Page) -> StoredEvent:
    """Make the event that reports a gap. It has the last lost seq, so no resume repeats it."""
    return StoredEvent(page.after, GAP, f'{{"first_available":{page.after + 1}}}')


def of_types(types: Iterable[str]) -> Filter:
    """Make a filter of event types. An item may list several, with commas. The server's pass."""
    names = {check_type(name, "types") for item in types for name in item.split(",") if name}
    return Filter(frozenset({*names, END, REDACTED})) if names else EVERYTHING


class Position(NamedTuple):
    """Where a reader that resumes had come to in one stream."""

    after: int
    #: Whether it was waiting for a deleted stream to be written again.
    waiting: bool = False


@dataclass(frozen=True)
class Start:
    """Where a read begins: after a seq, at the last so many events, or else at the oldest."""

    since_seq: int | None = None
    last: int | None = None
    wanted: Filter = EVERYTHING

    def cursor(self, store: Store, stream: Stream, position: Position | None = None) -> Cursor:
        """Place a reader in a stream. The `position` of one that resumes beats all else."""
        after = position.after if position is not None else self.since_seq
        if after is not None:
            if after > (stream := store.remake_if_lost(stream, after)).last_seq:
                raise Conflict(f"the cursor is beyond the last seq, which is {stream.last_seq}")
            waits = position is not None and position.waiting and not stream.present
            return Cursor(stream, after, waiting=waits and after == stream.last_seq)
        if not stream.present:
            return Cursor(stream, stream.last_seq, waiting=stream.closed)
        if self.last is None:
            return Cursor(stream, stream.first_seq - 1)
        before_end = stream.last_seq - stream.closed
        return Cursor(stream, store.cursor_before_last(stream, self.last, before_end, self.wanted))


def read_timed(
    store: Store, ref: StreamRef, start: Start, limit: int
) -> tuple[list[tuple[StoredEvent, int]], Stream, bool]:
    """Read a page of events with their times, the stream's row, and whether more follow.

    The page begins with a gap if some of the events that were asked for are gone.
    """
    after = start.cursor(store, store.load(ref)[0]).after
    page, has_more = store.read_up_to(ref, after, limit, start.wanted)
    has_gap = page.stream.hides_events(after, page.after)
    gap = [(gap_event(page), page.stream.now)] if has_gap else []
    return [*gap, *zip(page, page.times, strict=True)], page.stream, has_more
