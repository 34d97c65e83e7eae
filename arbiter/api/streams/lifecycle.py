"""How a named stream is written, closed and deleted."""

from collections.abc import Sequence

from arbiter.checks import check_stream_name
from arbiter.errors import Conflict
from arbiter.postgres.database import Transaction
from arbiter.runtime import Service
from arbiter.store.append import Change, adding
from arbiter.store.events import NewEvent
from arbiter.store.log import tombstone_of
from arbiter.store.streams import Stream, StreamRef
from arbiter.store.upkeep.retention import DAY_SECONDS, trimming

KIND = "stream"
END = "stream.end"


def stream_ref(tenant: str, name: str, location: str = "path.name") -> StreamRef:
    return StreamRef(tenant, KIND, check_stream_name(name, location))


def writing(
    events: Sequence[NewEvent], expect_seq: int | None, _tx: Transaction, stream: Stream
) -> Change:
    if stream.present and stream.closed:
        raise Conflict(f"the stream {stream.ref.name!r} is closed")
    if expect_seq is not None and expect_seq != stream.last_seq:
        raise Conflict(f"the last seq is {stream.last_seq}, not {expect_seq}")
    return adding(_existing(stream), events)


def limiting(
    max_age_seconds: int | None, max_events: int | None, _tx: Transaction, stream: Stream
) -> Change:
    return Change(
        _existing(stream)._replace(max_age_seconds=max_age_seconds, max_events=max_events)
    )


def closing(_tx: Transaction, stream: Stream) -> Change:
    if stream.or_not_found().closed:
        return Change(stream)
    return Change(stream.close(), [NewEvent(END, '{"reason":"closed"}')])


def deleting(_tx: Transaction, stream: Stream) -> Change:
    """Only the end stays, for the readers who have yet to get it."""
    if stream.or_not_found().closed:
        return Change(tombstone_of(stream, first_seq=stream.last_seq))
    end = NewEvent(END, '{"reason":"deleted"}')
    return Change(tombstone_of(stream, first_seq=stream.last_seq + 1), [end])


def _existing(stream: Stream) -> Stream:
    """The stream, brought into being if it is new or deleted. Its seq goes on."""
    if stream.present:
        return stream
    return stream._replace(
        present=True,
        created_at=stream.now,
        closed_at=None,
        first_seq=stream.last_seq + 1,
        needs_purge=stream.last_seq > 0,
    )


class StreamRetention(Service):
    def start(self) -> None:
        days = self.runtime.settings.retention_days
        self.runtime.janitor.add(trimming(KIND, days and days * DAY_SECONDS))
