"""`Arbiter.capture`: the same writes, decided by the same plans, on streams that are in memory."""

import json
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, cast

from sqlalchemy import Connection, event, exc
from sqlalchemy.orm import Session

from arbiter.extension.sessions import AnySession, connection_of
from arbiter.extension.target import T, Target
from arbiter.formats.checks import NewEvent
from arbiter.formats.output import run_event
from arbiter.live.follow import Cursor
from arbiter.patches.sqlalchemy_commit import after_commit
from arbiter.postgres.commit_hook import hold_until_commit, take_held
from arbiter.postgres.database import Queryable, Transaction
from arbiter.runs.lifecycle import require_running
from arbiter.runs.records import Result, result_of
from arbiter.runtime import Installation
from arbiter.store.append import Change, Plan, Write, trimmed
from arbiter.store.events import EVERYTHING, Filter, Page, StoredEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Writable
from arbiter.store.streams import Stream, StreamRef
from arbiter.streams.reading import Position, Start, timed_events
from arbiter.streams.writes import KIND


@dataclass(frozen=True)
class Published:
    """An event that a named stream would have got."""

    stream: str
    type: str
    #: As a reader would parse it.
    data: Any
    seq: int
    tenant: str


class MemoryLog:
    def __init__(self) -> None:
        self.published: list[Published] = []
        self._streams: dict[StreamRef, Stream] = {}
        self._events: dict[StreamRef, list[tuple[StoredEvent, int]]] = {}
        self._lock = threading.RLock()

    def append(self, write: Write) -> Any:
        return self.append_all([write])[0]

    def create(self, ref: StreamRef, plan: Plan, once: Idempotency | None) -> Any:
        return self.append(Write(ref, plan, True))

    def append_all(self, writes: Sequence[Write], once: Idempotency | None = None) -> list[Any]:
        with self._lock:
            now, streams, added, answers = int(time.time() * 1000), dict(self._streams), [], []
            for write in writes:  # Nothing is kept until every plan has agreed.
                before = streams.get(write.ref, Stream(write.ref))._replace(now=now)
                stream, events, answer = write.plan(cast(Transaction, None), before)
                new = [StoredEvent(n, *e[:2]) for n, e in enumerate(events, stream.last_seq + 1)]
                streams[write.ref] = trimmed(stream._replace(last_seq=stream.last_seq + len(new)))
                added += [(write.ref, each) for each in new]
                answers.append(answer)
            self._streams = streams
            for ref, each in added:
                self._events.setdefault(ref, []).append((each, now))
                if ref.kind == KIND:
                    data = json.loads(each.data)
                    self.published.append(
                        Published(ref.name, each.type, data, each.seq, ref.tenant)
                    )
            return answers

    def stream(self, ref: StreamRef) -> Stream:
        return self._streams.get(ref, Stream(ref))

    def cursor(self, ref: StreamRef, start: Start, position: Position | None = None) -> Cursor:
        stream = self.stream(ref)
        if start.last:  # Counting only some types is the one start that would ask the database.
            end = stream.last_seq - stream.closed
            seqs = [seq for seq in self.page(ref, 0, start.wanted).seqs if seq <= end]
            last = end + 1 - seqs[-start.last] if len(seqs) >= start.last else None
            start = Start(start.since_seq, last)
        return start.cursor(cast(Queryable, None), stream, position)

    def page(self, ref: StreamRef, after: int, wanted: Filter = EVERYTHING) -> Page:
        with self._lock:
            stream = self.stream(ref)
            after = max(after, stream.first_seq - 1)
            rows = [
                (*each, "", at)
                for each, at in self._events.get(ref, ())
                if each.seq > after and wanted.accepts(each.type, "")
            ]
        return Page(stream, after, stream.last_seq, *zip(*rows, strict=True))

    def at_commit(self, connection: Connection, held: list[Sequence[Write]]) -> None:
        after_commit(connection, lambda: self.append_all([w for some in held for w in some]))


@contextmanager
def capturing() -> Iterator[MemoryLog]:
    log = MemoryLog()

    def committed(session: Session) -> None:
        """Where a session is joined to a test's own transaction, its connection never commits."""
        with suppress(exc.UnboundExecutionError):
            if not session.in_nested_transaction() and isinstance(
                bind := session.get_bind(), Connection
            ):
                log.append_all([w for some in take_held(log.at_commit, bind) for w in some])

    event.listen(Session, "after_commit", committed)
    try:
        yield log
    finally:
        event.remove(Session, "after_commit", committed)
        take_held(log.at_commit)


class CapturedTarget(Target):
    def __init__(self, installation: Installation, tenant: str, memory: MemoryLog) -> None:
        super().__init__(installation, tenant)
        self._memory = memory

    def on_log(self, work: Callable[[Writable], T]) -> T:
        return work(self._memory)

    def _write_with(self, session: AnySession, writes: Sequence[Write]) -> None:
        hold_until_commit(connection_of(session), self._memory.at_commit, writes)

    def find(self, ref: StreamRef) -> Stream:
        return self._memory.stream(ref).or_not_found()

    def result(self, stream: Stream) -> Result:
        return result_of(stream, [self._memory.page(stream.ref, 0)])

    def read(self, ref: StreamRef, start: Start, limit: int) -> list[tuple[StoredEvent, int]]:
        after = self._memory.cursor(ref, start).after
        return timed_events(self._memory.page(ref, after, start.wanted).first(limit), after)

    def produce(
        self, ref: StreamRef, events: list[NewEvent], once: Idempotency | None, state: str = ""
    ) -> None:
        def plan(_tx: Transaction, stream: Stream) -> Change:
            require_running(stream)
            if not events or events[-1].type != "done":
                return Change(stream, events)
            [given] = events  # A task's `done` comes alone.
            done = json.loads(given.data) | {
                "content": self.result(stream).text,
                "duration_ms": stream.now - stream.created_at,
                "request_id": ref.name,
            }
            ended = state or ("completed" if done["ok"] else "failed")
            stream = stream.close().with_details(state=ended, error=done.get("error"))
            return Change(stream, [run_event("done", done, "done")])

        self._memory.append(Write(ref, plan))

    def cancel(self, ref: StreamRef) -> None:
        done = run_event("done", {"ok": False, "error": "canceled"}, "done")
        self.produce(ref, [done], None, "canceled")

    def disconnect(self, key: str) -> None:
        """A captured response has ended already."""
