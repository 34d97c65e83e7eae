"""Following one stream with the engine alone."""

from arbiter.live.follow import Cursor, Follower
from arbiter.live.frames import Frames
from arbiter.live.reader import Reader
from arbiter.store.append import Write, append_change
from arbiter.store.events import NewEvent
from arbiter.store.streams import StreamRef, load_stream
from tests.support.sse import parse
from tests.support.waiting import until

REF = StreamRef("t", "test", "a")


class ImpatientReader(Reader):
    """No ticker wakes a reader here, so one that has missed an event would wait for ever."""

    def __init__(self):
        super().__init__(heartbeat_seconds=30)

    def take(self):
        until(lambda: self.has_queued, 5, "an event that the reader has not had")
        return super().take()


def append(log, count=1, data="1"):
    events = [NewEvent("note", data)] * count
    return log.append(Write(REF, lambda _, stream: append_change(stream, events), True))["last_seq"]


def follow(log, hub, frames=None, after=0):
    cursor = Cursor(load_stream(log.db, REF), after)
    chunks = Follower(ImpatientReader(), frames or Frames(), [cursor]).follow(
        hub, log.db, log.counts
    )
    assert next(chunks) == b""
    return chunks


def ids(chunks, count):
    return [int(frame.id) for _, frame in zip(range(count), parse(chunks), strict=False)]
