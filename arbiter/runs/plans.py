"""The plans that open, grow and end a run's stream. They work on any `Store`."""

import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from arbiter.errors import Conflict
from arbiter.formats import jsontext
from arbiter.formats.decoding import cut
from arbiter.formats.output import ERROR_BYTES
from arbiter.postgres.database import Transaction
from arbiter.runs.checkpoints import (
    refuse_if_finished,
    rewinding,
    rows_kept,
    server_event,
    withdrawn_of,
)
from arbiter.runs.coalesce import text_source
from arbiter.runs.records import describe_request
from arbiter.store.append import Change, Write, append_change
from arbiter.store.events import NewEvent, Page
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Store
from arbiter.store.streams import Stream, StreamRef

KIND = "request"
#: How much of a run's text its `done` repeats.
CONTENT_BYTES = 2**20


@dataclass(frozen=True)
class Ending:
    """How the server ends a run. With no error, it has completed."""

    error: str | None = None
    state: str | None = None
    #: Further members of `done`.
    members: Mapping[str, Any] | None = None
    #: Whether the error is an exception's own words, which a chat does not show.
    private: bool = False


CANCELED = Ending("canceled", "canceled")
INTERRUPTED = "request was interrupted by a server restart; reconnect to retry"


def run_ref(tenant: str, request_id: str | None = None) -> StreamRef:
    """Address a run's stream. With no `request_id`, it is that of a new run."""
    return StreamRef(tenant, KIND, request_id or secrets.token_hex(8))


def require_running(stream: Stream) -> Stream:
    """Return a run's stream, or raise NotFound if it is missing and Conflict if it has ended."""
    refuse_if_finished(stream.or_not_found())
    return stream


def fenced(stream: Stream, attempt: int | None) -> Stream:
    """Set which attempt may write to a run's stream. None shuts out all of them.

    The fence is in the stream's attributes, since those are what the fast append compares.
    """
    return stream.with_details(fence=attempt)


def claiming(stream: Stream, attempt: int, boundary: int | None) -> tuple[Stream, list[NewEvent]]:
    """Begin an attempt. A durable run has a `boundary`, and withdraws what follows that seq."""
    stream, events = (stream, []) if boundary is None else rewinding(stream, boundary)
    if attempt > 1:
        events.append(server_event("resumed", {"attempt": attempt}))
    return fenced(stream.with_details(durable=boundary is not None), attempt), events


def is_held_by(stream: Stream, attempt: int | None) -> bool:
    """Whether a run is still going, and is fenced to this attempt. None asks if it is queued."""
    return stream.present and not stream.closed and stream.details.get("fence") == attempt


def require_attempt(stream: Stream, attempt: int) -> Stream:
    """Return a run's stream, or raise if the run has ended or this attempt has lost it."""
    if not is_held_by(require_running(stream), attempt):
        raise Conflict("the request has passed to another worker")
    return stream


def open_change(stream: Stream, agent: str, lease_seconds: float | None = None) -> Change:
    """Begin a run: an outside producer's if it has a lease, and else one that we execute."""
    events = [server_event("request_received", {"request_id": stream.ref.name, "agent": agent})]
    if lease_seconds is None:
        events.append(server_event("stream_start", text_source(agent)))
    stream = stream._replace(present=True, lease_seconds=lease_seconds)
    stream = stream.with_details(agent=agent, state="running")
    return Change(stream, events, describe_request(stream._replace(last_seq=len(events))))


def open_for_producer(
    log: Store, tenant: str, agent_id: str, lease_seconds: float, once: Idempotency | None = None
) -> Any:
    """Open a run that an outside producer will write, and return its description."""
    return log.create(
        run_ref(tenant), lambda _tx, stream: open_change(stream, agent_id, lease_seconds), once
    )


def is_last_batch(events: Sequence[NewEvent]) -> bool:
    return bool(events) and events[-1].type == "done"


def producer_write(
    log: Store, ref: StreamRef, events: Sequence[NewEvent], once: Idempotency | None
) -> Write:
    """Make the write of a producer's events. It renews the lease, and a `done` ends the run."""

    def plan(tx: Transaction, stream: Stream) -> Change:
        if require_running(stream).lease_seconds is None:
            raise Conflict("the server runs this request; only its agent writes to it")
        if is_last_batch(events):
            done = jsontext.loads(events[-1].data)
            return _end_change(log.pages(ref, tx), stream, done, events[:-1])
        return append_change(stream, events)

    return Write(ref, plan, once=once, size=sum(len(event.data) for event in events))


def end_plan(log: Store, ending: Ending, tx: Transaction, stream: Stream) -> Change:
    """The plan that ends a run with the server's own `done`."""
    return end_change(log.pages(stream.ref, tx), ending, stream)


def end_change(pages: Iterable[Page], ending: Ending, stream: Stream) -> Change:
    """End a run whose events so far are `pages`."""
    done: dict[str, Any] = {"ok": ending.error is None}
    if ending.error is not None:
        done["error"] = cut(ending.error, ERROR_BYTES)
    if ending.private:
        stream = stream.with_details(private_error=True)
    return _end_change(pages, stream, {**done, **(ending.members or {})}, state=ending.state)


def end_write(log: Store, ref: StreamRef, ending: Ending) -> Write:
    return Write(ref, partial(end_plan, log, ending))


def _end_change(
    pages: Iterable[Page],
    stream: Stream,
    given: dict[str, Any],
    before: Sequence[NewEvent] = (),
    state: str | None = None,
) -> Change:
    """Close a run's stream with a `done`, made of the `given` members and those that we add."""
    require_running(stream)
    done = {"ok": given["ok"]}
    if "content" not in given:
        done |= _content(_deltas(pages, stream, before))
    done |= {"duration_ms": max(0, stream.now - stream.created_at)}
    done |= {"request_id": stream.ref.name} | given
    events = list(before)
    if stream.lease_seconds is None:
        events.append(server_event("stream_end", text_source(stream.details["agent"])))
    events.append(server_event("done", done))
    error = done.get("error") or ""
    error = cut(error if isinstance(error, str) else jsontext.dumps(error), ERROR_BYTES)
    state = state or ("completed" if done["ok"] else "failed")
    closed = stream.close().with_details(state=state, error=error)._replace(compact_after=0)
    if isinstance(reason := done.get("finish_reason"), str):
        closed = closed.with_details(finish_reason=cut(reason, ERROR_BYTES))
    return append_change(closed, events)


def _deltas(pages: Iterable[Page], stream: Stream, unstored: Sequence[NewEvent]) -> Iterator[str]:
    for row in rows_kept(pages, withdrawn_of(stream)):
        if row.type == "text":
            yield jsontext.loads(row.data)["delta"]
    yield from (jsontext.loads(event.data)["delta"] for event in unstored if event.type == "text")


def _content(deltas: Iterator[str]) -> dict[str, Any]:
    parts, length = [], 0
    for delta in deltas:
        parts.append(delta)
        if (length := length + len(delta)) > CONTENT_BYTES:
            break
    whole = "".join(parts)
    start = cut(whole, CONTENT_BYTES)
    return {"content": start} | ({"content_truncated": True} if start != whole else {})
