"""How an agent run begins, grows and ends. Every ending passes through `Runs._ending`."""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from arbiter.errors import Conflict
from arbiter.formats import jsontext
from arbiter.formats.decoding import cut
from arbiter.formats.output import ERROR_BYTES
from arbiter.postgres.database import Transaction
from arbiter.runs.coalesce import merge_text
from arbiter.runs.inputs import forget_input
from arbiter.runs.ownership import KIND, require_attempt
from arbiter.runs.records import describe_request
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write, append_change
from arbiter.store.events import Filter, NewEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Writable, delete_plan
from arbiter.store.read import read_all
from arbiter.store.streams import Stream, StreamRef
from arbiter.store.upkeep.compaction import compact_next_page

CONTENT_BYTES = 2**20

_TEXT = Filter(types=frozenset({"text"}))


@dataclass(frozen=True)
class Outcome:
    ref: StreamRef
    ok: bool
    content: str
    error: str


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


def run_ref(tenant: str, request_id: str | None = None) -> StreamRef:
    return StreamRef(tenant, KIND, request_id or secrets.token_hex(8))


def text_source(agent: str) -> dict[str, Any]:
    """The fields that say whose text this is."""
    return {"agent": agent, "stream_id": 1}


def require_running(stream: Stream) -> Stream:
    if stream.or_not_found().closed:
        raise Conflict(f"the request has finished: it is {stream.details['state']}")
    return stream


def opening(
    agent: str, worker_id: str | None, lease_seconds: float | None, _tx: Transaction, stream: Stream
) -> Change:
    """Begin a run that belongs to a worker, or to a producer with a lease of its own."""
    events = [server_event("request_received", {"request_id": stream.ref.name, "agent": agent})]
    if worker_id:
        events.append(server_event("stream_start", text_source(agent)))
    stream = stream._replace(present=True, worker_id=worker_id, lease_seconds=lease_seconds)
    stream = stream.with_details(agent=agent, state="running")
    return Change(stream, events, describe_request(stream._replace(last_seq=len(events))))


def open_for_producer(
    log: Writable, tenant: str, agent_id: str, lease_seconds: float, once: Idempotency | None = None
) -> Any:
    return log.create(run_ref(tenant), partial(opening, agent_id, None, lease_seconds), once)


class Runs(Service):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        #: Each is called inside the transaction that ends a run.
        self.on_end: list[Callable[[Transaction, Outcome], None]] = []

    def start(self) -> None:
        self.runtime.jobs.every(2, lambda: compact_next_page(self.runtime.db, KIND, merge_text))

    def produce(
        self, ref: StreamRef, events: Sequence[NewEvent], once: Idempotency | None = None
    ) -> Any:
        """Store an outside producer's events, if any, and renew its lease."""
        ends = bool(events) and events[-1].type == "done"

        def plan(tx: Transaction, stream: Stream) -> Change:
            if require_running(stream).worker_id:
                raise Conflict("the server runs this request; only its agent writes to it")
            if ends:
                return self._ending(tx, stream, jsontext.loads(events[-1].data), events[:-1])
            return append_change(stream, events)

        write = Write(ref, plan, once=once, size=sum(len(event.data) for event in events))
        return self.runtime.log.append_alone(write) if ends else self.runtime.log.append(write)

    def end(self, ref: StreamRef, ending: Ending, attempt: int | None = None) -> None:
        """Write the server's own `done`. Raises Conflict if the run, or that attempt, is over."""

        def plan(tx: Transaction, stream: Stream) -> Change:
            if attempt is not None:
                require_attempt(require_running(stream), attempt)
            return self.ending(ending, tx, stream)

        self.runtime.log.append_alone(Write(ref, plan))

    def delete(self, ref: StreamRef) -> None:
        self.runtime.log.append_alone(Write(ref, self.deleting))

    def deleting(self, tx: Transaction, stream: Stream) -> Change:
        if not stream.or_not_found().closed:
            for hook in self.on_end:
                hook(tx, Outcome(stream.ref, False, "", "the request was deleted"))
        forget_input(tx, stream.id)
        return delete_plan(tx, stream)

    def ending(self, ending: Ending, tx: Transaction, stream: Stream) -> Change:
        done: dict[str, Any] = {"ok": ending.error is None}
        if ending.error is not None:
            done["error"] = cut(ending.error, ERROR_BYTES)
        if ending.private:
            stream = stream.with_details(private_error=True)
        return self._ending(tx, stream, {**done, **(ending.members or {})}, state=ending.state)

    def _ending(
        self,
        tx: Transaction,
        stream: Stream,
        given: dict[str, Any],
        before: Sequence[NewEvent] = (),
        state: str | None = None,
    ) -> Change:
        require_running(stream)
        done = {"ok": given["ok"]}
        if "content" not in given:
            done |= _content(_deltas(tx, stream, before))
        done |= {"duration_ms": max(0, stream.now - stream.created_at)}
        done |= {"request_id": stream.ref.name} | given
        events = list(before)
        if stream.worker_id:
            events.append(server_event("stream_end", text_source(stream.details["agent"])))
        events.append(server_event("done", done))
        error = done.get("error") or ""
        error = cut(error if isinstance(error, str) else jsontext.dumps(error), ERROR_BYTES)
        state = state or ("completed" if done["ok"] else "failed")
        for hook in self.on_end:
            hook(tx, Outcome(stream.ref, done["ok"], str(done["content"]), error))
        tx.after_commit.append(lambda: self.runtime.log.counts.update([f"runs_total:{state}"]))
        closed = stream.close().with_details(state=state, error=error)._replace(compact_after=0)
        return append_change(closed, events)


def server_event(event_type: str, data: object) -> NewEvent:
    return NewEvent(event_type, jsontext.dumps(data))


def _deltas(tx: Transaction, stream: Stream, unstored: Sequence[NewEvent]) -> Iterator[str]:
    for page in read_all(tx, stream.ref, 0, _TEXT):
        yield from (jsontext.loads(row.data)["delta"] for row in merge_text(page))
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
