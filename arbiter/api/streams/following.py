"""Where a reader of named streams starts. Both our routes and a host's `stream` come here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from flask import Response

from arbiter.api.streams.frames import ManyFrames, StreamFrames, gap_event, position_id
from arbiter.api.streams.lifecycle import END, stream_ref
from arbiter.errors import Conflict
from arbiter.formats.checks import check_type
from arbiter.live.follow import Cursor
from arbiter.postgres.database import Queryable
from arbiter.store.events import EVERYTHING, Filter, Page, StoredEvent
from arbiter.store.ranges import cursor_before_last, read_up_to
from arbiter.store.streams import Stream, StreamRef, load_stream, load_streams
from arbiter.web.current import current_runtime
from arbiter.web.errors import is_browser
from arbiter.web.sse import last_event_id, parse_seq, sse_response

#: On one connection.
MAX_STREAMS = 100


def of_types(types: Iterable[str]) -> Filter:
    """Each item may be several types, with commas. The server's own pass every filter."""
    names = {check_type(name, "query.types") for item in types for name in item.split(",") if name}
    return Filter(frozenset({*names, END})) if names else EVERYTHING


@dataclass(frozen=True)
class Start:
    since_seq: int | None = None
    last: int | None = None
    wanted: Filter = EVERYTHING

    def cursor(self, db: Queryable, stream: Stream, position: str | None = None) -> Cursor:
        """`position` is from an id of ours, and beats the rest."""
        after = parse_seq(position.removesuffix("w")) if position is not None else self.since_seq
        if after is not None:
            if after > stream.last_seq:
                raise Conflict(f"the cursor is beyond the last seq, which is {stream.last_seq}")
            waits = (position or "").endswith("w") and not stream.present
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


def stream_response(tenant: str, name: str, start: Start, frames: StreamFrames) -> Response:
    db, seen = current_runtime().db, last_event_id()
    stream = load_stream(db, stream_ref(tenant, name))
    cursor = start.cursor(db, stream, seen)
    if seen is None and start.since_seq is None:
        # With nothing to send yet, a reconnect would work out "the last N" anew, and miss some.
        needs_id = cursor.after == stream.last_seq or (
            start.last is not None and start.wanted != EVERYTHING
        )
    else:
        needs_id = cursor.finished and is_browser()
    frames.opening_id = position_id(cursor) if needs_id else None
    return sse_response(frames, cursor, wanted=start.wanted)


def many_response(tenant: str, given: Sequence[str], start: Start) -> Response:
    names, seen = sorted(set(given)), last_event_id()
    refs = [stream_ref(tenant, name, "query.stream") for name in names]
    positions = ManyFrames.positions(seen, names) if seen else [None] * len(names)
    db = current_runtime().db
    cursors = list(map(partial(start.cursor, db), load_streams(db, refs), positions))
    return sse_response(ManyFrames(cursors, announce=not seen), *cursors, wanted=start.wanted)
