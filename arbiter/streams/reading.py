"""Where a read of a named stream starts, and pages of its events with their times."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from arbiter.errors import Conflict
from arbiter.formats.checks import check_type
from arbiter.live.follow import Cursor
from arbiter.postgres.database import Queryable
from arbiter.store.events import EVERYTHING, Filter, Page, StoredEvent
from arbiter.store.ranges import cursor_before_last, read_up_to
from arbiter.store.streams import Stream, StreamRef, load_stream
from arbiter.streams.writes import END

#: How many streams one connection may follow.
MAX_STREAMS = 100
GAP = "stream.gap"


def gap_event(page: Page) -> StoredEvent:
    """It has the seq of the last event that is gone, so resuming from it does not repeat it."""
    return StoredEvent(page.after, GAP, f'{{"first_available":{page.after + 1}}}')


def of_types(types: Iterable[str]) -> Filter:
    """Each item may be several types, with commas. The server's own pass every filter."""
    names = {check_type(name, "types") for item in types for name in item.split(",") if name}
    return Filter(frozenset({*names, END})) if names else EVERYTHING


class Position(NamedTuple):
    """Where a reader that resumes had come to in one stream."""

    after: int
    #: Whether it was waiting for a deleted stream to be written again.
    waiting: bool = False


@dataclass(frozen=True)
class Start:
    since_seq: int | None = None
    last: int | None = None
    wanted: Filter = EVERYTHING

    def cursor(self, db: Queryable, stream: Stream, position: Position | None = None) -> Cursor:
        """`position` is from an id of ours, and beats the rest."""
        after = position.after if position is not None else self.since_seq
        if after is not None:
            if after > stream.last_seq:
                raise Conflict(f"the cursor is beyond the last seq, which is {stream.last_seq}")
            waits = position is not None and position.waiting and not stream.present
            return Cursor(stream, after, waiting=waits and after == stream.last_seq)
        if not stream.present:
            return Cursor(stream, stream.last_seq, waiting=stream.closed)
        if self.last is None:
            return Cursor(stream, stream.first_seq - 1)
        before_end = stream.last_seq - stream.closed
        return Cursor(stream, cursor_before_last(db, stream, self.last, before_end, self.wanted))


def read_timed(
    db: Queryable, ref: StreamRef, start: Start, limit: int
) -> tuple[list[tuple[StoredEvent, int]], Stream, bool]:
    """A page of events with their times, the stream as it was then, and whether more follow."""
    after = start.cursor(db, load_stream(db, ref)).after
    page, has_more = read_up_to(db, ref, after, limit, start.wanted)
    return timed_events(page, after), page.stream, has_more


def timed_events(page: Page, after: int) -> list[tuple[StoredEvent, int]]:
    """They begin with a gap if the page starts later than `after`, which was asked for."""
    gap = [(gap_event(page), page.stream.now)] if page.after > after else []
    return [*gap, *zip(page, page.times, strict=True)]
