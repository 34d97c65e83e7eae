"""Where a reader of named streams starts. Both our routes and a host's `stream` come here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from flask import Response

from arbiter.api.streams.frames import ManyFrames, StreamFrames, position_id
from arbiter.api.streams.lifecycle import END, stream_ref
from arbiter.checks import check_type
from arbiter.errors import Conflict
from arbiter.live.follow import Cursor
from arbiter.store.events import EVERYTHING, Filter
from arbiter.store.ranges import cursor_before_last
from arbiter.store.streams import Stream, load_stream, load_streams
from arbiter.web.current import current_runtime
from arbiter.web.errors import is_browser
from arbiter.web.sse import last_event_id, parse_seq, sse_response


def of_types(types: Iterable[str]) -> Filter:
    """Each item may be several types, with commas. The server's own pass every filter."""
    names = {check_type(name, "query.types") for item in types for name in item.split(",") if name}
    return Filter(frozenset({*names, END})) if names else EVERYTHING


@dataclass(frozen=True)
class Start:
    since_seq: int | None = None
    last: int | None = None
    wanted: Filter = EVERYTHING

    def cursor(self, stream: Stream, position: str | None = None) -> Cursor:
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
        db, before_end = current_runtime().db, stream.last_seq - stream.closed
        return Cursor(stream, cursor_before_last(db, stream, self.last, before_end, self.wanted))


def stream_response(tenant: str, name: str, start: Start, frames: StreamFrames) -> Response:
    stream, seen = load_stream(current_runtime().db, stream_ref(tenant, name)), last_event_id()
    cursor = start.cursor(stream, seen)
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
    cursors = list(map(start.cursor, load_streams(current_runtime().db, refs), positions))
    return sse_response(ManyFrames(cursors, announce=not seen), *cursors, wanted=start.wanted)
