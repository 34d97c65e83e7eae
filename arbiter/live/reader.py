"""A connected reader, as the hub and the ticker see it: a bounded queue and a few deadlines."""

import math
import socket
import time
from collections.abc import Callable, Hashable

from arbiter.concurrency.primitives import new_queue
from arbiter.live.frames import Ending, Frames
from arbiter.store.events import PAGE_BYTES, Filter, Page
from arbiter.store.signals import Signal

QUEUE_BATCHES = 256


class Batch:
    """New events of one stream, shared by all of its readers in this worker."""

    __slots__ = ("_rendered", "key", "page", "size")

    def __init__(self, page: Page) -> None:
        self.page = page
        self.key = page.stream.ref.key
        self.size = page.size + 200 * len(page.data)  # Short events weigh more than their text.
        self._rendered: dict[Hashable, bytes] = {}

    def render(self, frames: Frames, wanted: Filter, view: Hashable) -> bytes:
        """Render the events as frames, once for all readers that have the same `view`."""
        rendered = self._rendered.get(view)
        if rendered is None:
            rendered = frames.events(self.page.matching(wanted)).encode()
            if view is not None:
                self._rendered[view] = rendered
        return rendered


class SharedSignal:
    """A signal in the queues of a stream's readers, which they render once for each format."""

    size = 0

    def __init__(self, signal: Signal, on_taken: Callable[["Reader"], None] | None = None) -> None:
        """`on_taken` is called with each reader, as that is about to send it."""
        self.signal, self.key, self.on_taken = signal, signal.key, on_taken
        self._rendered: dict[Hashable, bytes] = {}

    def render(self, frames: Frames, name: str) -> bytes:
        if (rendered := self._rendered.get(view := frames.shared_as)) is None:
            rendered = frames.signal(name, self.signal.type, self.signal.data).encode()
            if view is not None:
                self._rendered[view] = rendered
        return rendered


class Reader:
    """One connection's queue of new events, with the times of its heartbeat and its end."""

    def __init__(
        self,
        heartbeat_seconds: float,
        lifetime_seconds: float | None = None,
        sock: socket.socket | None = None,
        lingers: bool = False,
    ) -> None:
        now = time.monotonic()
        self.heartbeat_seconds = heartbeat_seconds
        self.heartbeat_at = now + heartbeat_seconds
        self.cycles_at = math.inf if lifetime_seconds is None else now + lifetime_seconds
        self.sock = sock
        #: Whether a worker that leaves keeps this reader until its last moment.
        self.lingers = lingers
        #: The time slot in which the ticker next looks at it, and the ticker's hook for its end.
        self.slot = 0
        self.on_end: Callable[[Reader], None] | None = None
        self.ending: Ending | None = None
        self.ended_at = math.inf
        #: Set when a batch found no room. The reader then goes back to the table.
        self.overflowed = False
        self._queue = new_queue()
        self._put_bytes = self._taken_bytes = 0  # Each has one writer, so neither needs a lock.

    def put(self, batch: Batch) -> None:
        queued = self._queue.qsize()
        if queued and (queued > QUEUE_BATCHES or self._put_bytes - self._taken_bytes > PAGE_BYTES):
            self.overflowed = True
            if self._queue.qsize() == 0:  # A thread has emptied the queue meanwhile.
                self._queue.put(None)
        else:
            self._put_bytes += batch.size
            self._queue.put(batch)

    def put_signal(self, signal: SharedSignal) -> bool:
        """Queue a signal, and say whether it found room. One that does not is lost."""
        if has_room := self._queue.qsize() < QUEUE_BATCHES:
            self._queue.put(signal)
        return has_room

    def wake_for_heartbeat(self) -> None:
        """Wake the reader for a heartbeat, unless it has something to send anyway."""
        if not self.has_queued:
            self._queue.put(None)

    def end(self, reason: Ending) -> None:
        if self.ending is None:
            self.ending, self.ended_at = reason, time.monotonic()
            self._queue.put(None)
            if self.on_end:
                self.on_end(self)

    @property
    def has_queued(self) -> bool:
        return bool(self._queue.qsize())

    def take(self) -> list[Batch | SharedSignal]:
        """Wait for batches, and return all that are queued. No batch means a heartbeat."""
        queue, batches = self._queue, []
        while True:
            if (batch := queue.get()) is not None:
                self._taken_bytes += batch.size
                batches.append(batch)
            if not queue.qsize():
                return batches
