"""The implementation of `Arbiter`'s methods that write and read named streams."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from arbiter import tracing
from arbiter.api.streams.frames import list_id, position_id
from arbiter.api.streams.schemas import Limits
from arbiter.errors import Invalid, TooLarge
from arbiter.extension.target import Target
from arbiter.formats.checks import (
    NewEvent,
    check_batch,
    check_event,
    check_stream_name,
    signal_event,
    stream_event,
)
from arbiter.formats.jsontext import to_python
from arbiter.host_sessions import AnySession
from arbiter.live.follow import Cursor
from arbiter.live.permits import reader_key
from arbiter.store.group_commit import WAITING_BYTES
from arbiter.store.streams import StreamRef
from arbiter.streams import writes
from arbiter.streams.reading import MAX_STREAMS, Start, of_types
from arbiter.streams.redaction import check_seqs
from arbiter.web.inputs import load


@dataclass(frozen=True)
class StreamEvent:
    """An event of a named stream, as `Arbiter.read` returns it.

    :param seq: The event's position in its stream, from 1. Pass it as `since_seq` to read on.
    :param type: The type that it was published with, or the server's `stream.gap` or `stream.end`.
    :param data: The event's data, parsed from JSON.
    :param time: When the event was stored, in UTC.
    """

    seq: int
    type: str
    data: Any
    time: datetime


def publish(
    target: Target, name: str, data: Any, type: str, session: AnySession | None
) -> int | None:
    event = stream_event("event", {"type": type, "data": data}, target.to_json)
    seqs = _append(target, name, [event], session)
    return seqs[0] if seqs else None


def publish_many(
    target: Target, name: str, given: Iterable[Mapping[str, Any]], session: AnySession | None
) -> range | None:
    events = []
    for index, item in enumerate(given):
        check_batch(index + 1, "events")
        where, fields = f"events[{index}]", dict(item) if isinstance(item, Mapping) else item
        events.append(stream_event(where, check_event(fields, where), target.to_json))
    if not events:
        raise Invalid("events", "holds no event")
    return _append(target, name, events, session)


def _append(
    target: Target, name: str, events: list[NewEvent], session: AnySession | None
) -> range | None:
    write = writes.append_write(_ref(target, name), events)
    with tracing.span("publish", "PRODUCER", stream=name, events=len(events)):
        answers = target.write([write], session)
    return range(answers[0]["first_seq"], answers[0]["last_seq"] + 1) if answers else None


def broadcast(
    target: Target, names: Iterable[str], data: Any, type: str, session: AnySession | None
) -> dict[str, int] | None:
    event = stream_event("event", {"type": type, "data": data}, target.to_json)
    listed = [names] if isinstance(names, str) else names
    events = {check_stream_name(name, "names"): [event] for name in listed}
    check_batch(len(events), "names")
    if len(events) * len(event.data) > WAITING_BYTES:
        raise TooLarge("data", "is, once for each of the names, larger than 256 MiB")
    with tracing.span("publish", "PRODUCER", events=len(events)):
        answers = target.write(writes.append_writes(target.tenant, events), session)
    return None if answers is None else writes.last_seqs(events, answers)


def close(target: Target, name: str, session: AnySession | None) -> None:
    target.write([writes.close_write(_ref(target, name), create=True)], session)


def limit(target: Target, name: str, **limits: int | None) -> None:
    target.write([writes.limit_write(_ref(target, name), **load(Limits(), limits, "limit"))])


def delete(target: Target, name: str) -> None:
    target.write([writes.delete_write(_ref(target, name))])


def signal(target: Target, name: str, data: Any, type: str) -> None:
    event = signal_event("signal", {"type": type, "data": data}, target.to_json)
    target.signal(_ref(target, name), event)


def viewers(target: Target, name: str) -> list[Any]:
    return target.viewers(_ref(target, name))


def redact(target: Target, name: str, seqs: int | Iterable[int]) -> None:
    target.redact(_ref(target, name), check_seqs(seqs))


@contextmanager
def snapshot(
    target: Target, session: AnySession, name: str | Iterable[str], reader: str | None
) -> Iterator[str]:
    key, names = None if reader is None else reader_key(target.tenant, reader), listed(name)
    refs = [_ref(target, each) for each in names or [check_stream_name(name, "name")]]
    if key and names:
        target.recall_list(key, names, "")
    with target.snapshot(session, refs) as found:
        # At a deleted stream, the reader waits for the name to be written again.
        cursors = [Cursor(s, s.last_seq, waiting=s.closed and not s.present) for s in found]
        yield list_id(cursors) if names else position_id(cursors[0])


def listed(name: str | Iterable[str], location: str = "names") -> list[str] | None:
    """Check and sort a list of streams to follow, or return None if `name` is no list."""
    if isinstance(name, str) or not isinstance(name, Iterable):
        return None
    names = sorted({check_stream_name(each, location) for each in name})
    if not 1 <= len(names) <= MAX_STREAMS:
        raise Invalid("name", f"must list 1 to {MAX_STREAMS} streams")
    return names


def read(target: Target, name: str, start: Start, limit: int) -> list[StreamEvent]:
    if not whole_number(limit, "limit"):
        raise Invalid("limit", "must be 1 or more")
    return [
        StreamEvent(seq, type, to_python(data), datetime.fromtimestamp(time / 1000, UTC))
        for (seq, type, data), time in target.read(_ref(target, name), start, limit)
    ]


def start_at(since_seq: int | None, last: int | None, types: Iterable[str] | None) -> Start:
    """Validate the arguments that say where a read starts, and combine them into a `Start`."""
    wanted = of_types([types] if isinstance(types, str) else types or ())
    return Start(whole_number(since_seq, "since_seq"), whole_number(last, "last"), wanted)


def whole_number(value: int | None, name: str) -> int | None:
    """Return `value` if it is None or an integer from 0 to 2**63 - 1, or else raise Invalid."""
    if value is not None and (not isinstance(value, int) or not 0 <= value < 2**63):
        raise Invalid(name, "must be a whole number, 0 or more")
    return value


def _ref(target: Target, name: str) -> StreamRef:
    return writes.stream_ref(target.tenant, name, "name")
