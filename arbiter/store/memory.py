"""Streams in memory, for a host's tests. The same plans decide their writes as in Postgres."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

from arbiter.postgres.database import Transaction
from arbiter.store.append import Plan, Write, trimmed
from arbiter.store.events import EVERYTHING, Filter, Page, StoredEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.signals import REDACTED
from arbiter.store.streams import Stream, StreamRef


class MemoryLog:
    """A `Store` with no database. It calls `on_append` with each event that it keeps."""

    def __init__(self, on_append: Callable[[StreamRef, StoredEvent], None]) -> None:
        self._on_append = on_append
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
                before = streams.get(write.ref, Stream(write.ref, created_at=now))._replace(now=now)
                stream, events, answer = write.plan(cast(Transaction, None), before)
                new = [StoredEvent(n, *e[:2]) for n, e in enumerate(events, stream.last_seq + 1)]
                streams[write.ref] = trimmed(stream._replace(last_seq=stream.last_seq + len(new)))
                added += [(write.ref, each) for each in new]
                answers.append(answer)
            self._streams = streams
            for ref, each in added:
                self._events.setdefault(ref, []).append((each, now))
                self._on_append(ref, each)
            return answers

    def redact(self, ref: StreamRef, seqs: set[int]) -> None:
        with self._lock:
            events = self._events.get(ref, [])
            for index, (event, at) in enumerate(events):
                if event.seq in seqs and not event.type.startswith("stream."):
                    events[index] = StoredEvent(event.seq, REDACTED, "null"), at

    def load(self, *refs: StreamRef) -> list[Stream]:
        return [self._streams.get(ref, Stream(ref)) for ref in refs]

    def remake_if_lost(self, stream: Stream, after: int) -> Stream:
        return stream  # Memory is never restored.

    def pages(self, ref: StreamRef, tx: Transaction | None = None) -> Iterable[Page]:
        return [self._page(ref, 0, EVERYTHING)]

    def read_up_to(
        self, ref: StreamRef, after: int, limit: int, wanted: Filter
    ) -> tuple[Page, bool]:
        page = self._page(ref, after, wanted)
        return page.first(limit), len(page.seqs) > limit

    def cursor_before_last(self, stream: Stream, count: int, upto: int, wanted: Filter) -> int:
        seqs = [seq for seq in self._page(stream.ref, 0, wanted).seqs if seq <= upto]
        return [*seqs, upto + 1][-count - 1] - 1 if len(seqs) >= count else stream.first_seq - 1

    def _page(self, ref: StreamRef, after: int, wanted: Filter) -> Page:
        with self._lock:
            [stream] = self.load(ref)
            after = max(after, stream.first_seq - 1)
            rows = [
                (*each, "", at)
                for each, at in self._events.get(ref, ())
                if each.seq > after and wanted.accepts(each.type, "")
            ]
        columns: list[Any] = list(zip(*rows, strict=True))
        return Page(stream, after, stream.last_seq, *columns)
