"""Replay, then tail: the one loop behind every dialect.

A reader's position in a stream only ever moves over a page that starts exactly there. Anything
else sends it back to the table. That is why it misses nothing and sees nothing twice.
"""

import time
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass

from arbiter.errors import Unavailable
from arbiter.live.backlog import Backlog
from arbiter.live.frames import Ending, Frames
from arbiter.live.hub import Hub, Redaction
from arbiter.live.reader import Batch, Reader, SharedSignal
from arbiter.postgres.database import Database
from arbiter.store.events import EVERYTHING, PAGE_ROWS, Filter, Page
from arbiter.store.log import Store
from arbiter.store.standby import Standby
from arbiter.store.streams import Stream, load_ends

#: While this is set, a reader that would wait looks at the table, and then yields CAUGHT_UP.
never_wait = ContextVar("never_wait", default=False)
CAUGHT_UP = b": caught up\n\n"
_HUGE_BYTES = 3 * 2**20
_NONE_REDACTED: Mapping[str, Redaction] = {}


@dataclass(eq=False, slots=True)
class Cursor:
    """A reader's place in one stream."""

    #: The stream as the view found it.
    stream: Stream
    after: int
    #: Seqs that the reader has asked not to be sent.
    skip: range = range(0)
    #: The stream was deleted at `after`, and the reader waits for it to be written again.
    waiting: bool = False
    #: The events that follow `after`, if the view has just written them.
    first_page: Page | None = None

    @property
    def finished(self) -> bool:
        return self.stream.closed and self.after >= self.stream.last_seq and not self.waiting


class Follower:
    """Turns the events after one reader's cursors into the bytes of its response."""

    def __init__(
        self,
        reader: Reader,
        frames: Frames,
        cursors: Sequence[Cursor],
        wanted: Filter = EVERYTHING,
    ) -> None:
        self._reader, self._frames, self._wanted = reader, frames, wanted
        self._cursors = {each.stream.ref.key: each for each in cursors if not each.finished}
        self._behind: list[Cursor] = []
        self._redacted: Mapping[str, Redaction] = _NONE_REDACTED
        self._view = None
        if frames.shared_as is not None:
            self._view = (frames.shared_as, wanted.types, wanted.exclude, wanted.subjects)

    def follow(
        self, hub: Hub, db: Database, counts: Counter[str], standby: Standby | None = None
    ) -> Generator[bytes, None, None]:
        """Yield the backlog and then live events, until the end. Each item is one write."""
        reader, keys = self._reader, list(self._cursors)
        self._redacted = hub.redacted
        backlog = Backlog(db, standby, hub, reader, self._wanted)
        # Before it has registered, a reader can only have been sent lists of viewers.
        viewers = self._tail() if self._cursors and reader.has_queued else b""
        try:
            opening = self._frames.opening()
            # Register first: an event committed during the backlog read must land in the queue.
            for cursor in self._cursors.values():
                if page := cursor.first_page:
                    opening += self._frames.events(page)
                    cursor.after, cursor.first_page = page.upto, None
                if hub.subscribe(cursor.stream, reader, is_new=bool(page)) != cursor.after:
                    self._fall_behind(cursor)
            yield opening.encode() + viewers  # Even if empty, this sends the headers.
            del opening, viewers
            while self._cursors and reader.ending is None:
                if replays := bool(self._behind):
                    chunk = self._catch_up(backlog.page)
                    backlog.note_sending(len(chunk))
                    if len(self._cursors) > 1 and reader.has_queued:
                        chunk += self._tail()  # One stream's backlog holds up no other.
                elif never_wait.get():
                    chunk = self._tail() if reader.has_queued else self._look_at_table(db)
                else:
                    chunk = self._tail()
                    if self._behind:
                        counts["sql_fallbacks_total"] += 1
                if chunk:
                    yield chunk
                if self._frames.ends_response:
                    return
                is_huge = replays and len(chunk) > _HUGE_BYTES
                del chunk  # An idle reader must not pin its last page.
                if is_huge:
                    yield b""  # Nor must the server, while the next one waits for the budget.
                if replays and not self._behind:
                    backlog.close()
            if self._cursors and reader.ending is not None:
                yield self._closing(reader.ending)
        finally:
            backlog.close()
            for key in keys:
                hub.unsubscribe(key, reader)

    def replay(self, store: Store) -> bytes:
        """Render what the streams hold now, without following them."""

        def read_page(stream: Stream, after: int, rows: int, _goes_on: bool) -> Page:
            return store.read_up_to(stream.ref, after, rows, self._wanted)[0]

        self._behind, chunks = list(self._cursors.values()), []
        while self._behind:
            chunks.append(self._catch_up(read_page))
        return b"".join(chunks)

    def _look_at_table(self, db: Database) -> bytes:
        """Fall behind in each stream that has grown, and return CAUGHT_UP if none has."""
        for key, (last_seq, _) in load_ends(db, list(self._cursors)).items():
            if last_seq > self._cursors[key].after:
                self._fall_behind(self._cursors[key])
        return b"" if self._behind else CAUGHT_UP

    def _closing(self, reason: Ending) -> bytes:
        text = self._frames.closing(reason)
        if text and self._frames.quiet_before_closing_seconds:
            # What is committed meanwhile stays unsent. The reader resumes from its last id.
            time.sleep(self._frames.quiet_before_closing_seconds)
        return text.encode()

    def _tail(self) -> bytes:
        reader = self._reader
        batches = reader.take()
        if len(batches) == 1:
            chunk = self._live_frames(batches[0])
        elif batches:
            chunk = b"".join([self._live_frames(batch) for batch in batches])
        elif reader.ending is None:
            chunk = self._frames.heartbeat(next(iter(self._cursors.values())).after).encode()
        else:
            return b""
        if reader.overflowed:
            reader.overflowed = False
            for cursor in self._cursors.values():
                self._fall_behind(cursor)
        return chunk

    def _live_frames(self, batch: Batch | SharedSignal) -> bytes:
        if (cursor := self._cursors.get(batch.key)) is None:
            return b""
        if isinstance(batch, SharedSignal):
            if batch.on_taken:
                batch.on_taken(self._reader)
            kind = batch.signal.type
            is_wanted = kind.startswith("stream.") or self._wanted.accepts(kind, "")
            return batch.render(self._frames, cursor.stream.ref.name) if is_wanted else b""
        if (page := batch.page).upto <= cursor.after:
            return b""
        if batch.key in self._redacted and page.after < self._redacted[batch.key].upto:
            self._fall_behind(cursor)
            return b""
        if page.after == cursor.after:
            chunk = batch.render(self._frames, self._wanted, self._view)
        elif page.after < cursor.after and page.dense:
            chunk = self._frames.events(page.since(cursor.after).matching(self._wanted)).encode()
        else:
            self._fall_behind(cursor)
            return b""
        self._advance(cursor, page)
        return chunk

    def _fall_behind(self, cursor: Cursor) -> None:
        if cursor not in self._behind:
            self._behind.append(cursor)

    def _catch_up(self, read_page: Callable[[Stream, int, int, bool], Page]) -> bytes:
        """Send the next page of one stream that the reader is behind in."""
        cursor = self._behind.pop(0)
        key = cursor.stream.ref.key
        if key not in self._cursors:
            return b""
        if cursor.after + 1 in cursor.skip:
            after, cursor.after = cursor.after, cursor.skip[-1]
            self._fall_behind(cursor)
            return self._frames.skipped(after, cursor.after).encode()
        # A page that was read ahead is old. That is safe only if the queue is left alone meanwhile.
        rows, goes_on = PAGE_ROWS, len(self._cursors) == 1
        if cursor.skip and cursor.after < cursor.skip.start:
            first = max(cursor.after + 1, cursor.stream.first_seq)
            rows, goes_on = min(rows, cursor.skip.start - first), False
        try:
            page = read_page(cursor.stream, cursor.after, rows, goes_on)
        except Unavailable:
            self._reader.end(Ending.INTERRUPTED)
            return b""
        has_gap = page.stream.hides_events(cursor.after, page.after)
        notice = self._frames.gap(page) if has_gap else ""
        if notice is None or page.stream.last_seq < cursor.after:
            self._cursors.clear()  # The reader learns why when it comes back.
            return b""
        self._advance(cursor, page)
        if cursor.after < page.stream.last_seq:
            self._fall_behind(cursor)
        return (notice + self._frames.backlog(page)).encode()

    def _advance(self, cursor: Cursor, page: Page) -> None:
        if page.upto > cursor.after:
            cursor.after, cursor.waiting = page.upto, False
        stream = page.stream
        if stream.closed_at is not None and page.upto >= stream.last_seq and not cursor.waiting:
            del self._cursors[stream.ref.key]
