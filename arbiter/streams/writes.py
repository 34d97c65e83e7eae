"""The writes to a named stream. A route and its `Arbiter` method both make them here."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from arbiter.errors import Conflict
from arbiter.formats.checks import check_stream_name
from arbiter.postgres.database import Transaction
from arbiter.store.append import Change, FastAppend, Write, append_change
from arbiter.store.events import NewEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import tombstone_of
from arbiter.store.streams import Stream, StreamRef

KIND = "stream"
END = "stream.end"


def stream_ref(tenant: str, name: str, location: str = "name") -> StreamRef:
    return StreamRef(tenant, KIND, check_stream_name(name, location))


def append_write(
    ref: StreamRef,
    events: Sequence[NewEvent],
    expect_seq: int | None = None,
    once: Idempotency | None = None,
) -> Write:
    def plan(_tx: Transaction, stream: Stream) -> Change:
        if stream.present and stream.closed:
            raise Conflict(f"the stream {stream.ref.name!r} is closed")
        if expect_seq is not None and (expect_seq or stream.restore_floor) != stream.last_seq:
            raise Conflict(f"the last seq is {stream.last_seq}, not {expect_seq}")
        return append_change(_existing(stream), events)

    size = sum([len(event.data) for event in events])
    return Write(ref, plan, True, once, size, FastAppend(events, expect_seq))


def append_writes(tenant: str, events: Mapping[str, Sequence[NewEvent]]) -> list[Write]:
    """Make a write for each stream in `events`, which is keyed by names that are checked."""
    return [append_write(StreamRef(tenant, KIND, name), own) for name, own in events.items()]


def last_seqs(names: Iterable[str], answers: Sequence[Any]) -> dict[str, int]:
    return {name: answer["last_seq"] for name, answer in zip(names, answers, strict=True)}


def limit_write(ref: StreamRef, **limits: Any) -> Write:
    """Make the write that sets `max_events` or `max_age_seconds`. One that is not given stays."""
    return Write(ref, lambda _tx, stream: Change(_existing(stream)._replace(**limits)), True)


def close_write(ref: StreamRef, *, create: bool, once: Idempotency | None = None) -> Write:
    """Make the write that closes a stream. With `create`, it need not have been written yet."""

    def plan(_tx: Transaction, stream: Stream) -> Change:
        stream = _existing(stream) if create else stream.or_not_found()
        if stream.closed:
            return Change(stream)
        return Change(stream.close(), [NewEvent(END, '{"reason":"closed"}')])

    return Write(ref, plan, create, once)


def delete_write(ref: StreamRef) -> Write:
    def plan(_tx: Transaction, stream: Stream) -> Change:
        # Only the end stays, for the readers who have yet to get it.
        if stream.or_not_found().closed:
            return Change(tombstone_of(stream, first_seq=stream.last_seq))
        end = NewEvent(END, '{"reason":"deleted"}')
        return Change(tombstone_of(stream, first_seq=stream.last_seq + 1), [end])

    return Write(ref, plan)


def _existing(stream: Stream) -> Stream:
    """Make a stream present if it is new or deleted. Its seq goes on from where it was."""
    if stream.present:
        return stream
    return stream._replace(
        present=True,
        created_at=stream.now,
        closed_at=None,
        first_seq=stream.last_seq + 1,
        needs_purge=stream.last_seq > 0,
    )
