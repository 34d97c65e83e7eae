"""Storing what one agent yields, in order and once.

It has no task of its own. Just before a group commit of its worker's, it writes all that
the agent has yielded by then. So a worker's runs share their commits, each one write at a time.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from arbiter.concurrency.failures import log_failure
from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.concurrency.tasks import spawn_or_call
from arbiter.errors import Conflict, NotFound, Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import INTERRUPTED, Ending, require_attempt
from arbiter.store.append import Change, FastAppend, Rows, Write
from arbiter.store.events import NewEvent
from arbiter.store.host_transaction import Work
from arbiter.store.streams import Stream

#: How far an agent may run ahead of the database.
QUEUED_EVENTS = 256
QUEUED_CHARACTERS = 4 * 2**20
RETRY_SECONDS = 0.25
SHORTEST_PAUSE_SECONDS = 0.002

#: The ending of a run whose write fails for good. Were it only given up, a resumable one would be
#: called again, and fail in the same way, for ever.
_UNSTORABLE = Ending(INTERRUPTED)


class _Barrier(NamedTuple):
    """A place in the queue that somebody waits for. Its events and rows are stored together."""

    events: Sequence[NewEvent]
    record: Work | None
    rows: Rows | None
    stored: Any


class OutputBuffer:
    """Queues one attempt's events, writes them in order, and then writes the run's end."""

    def __init__(
        self, runs: Runs, claimed: Stream, attempt: int, on_over: Callable[[], None]
    ) -> None:
        """Begin after a claimed stream's last seq. `on_over` is called when storing ends."""
        self._runs, self._claimed, self._on_over = runs, claimed, on_over
        self._last_seq, self._attempt = claimed.last_seq, attempt
        self._queue: deque[NewEvent | _Barrier] = deque()
        self._has_barriers = False
        self._put_size = self._stored_size = 0  # Each has one writer, so neither needs a lock.
        self._ending: Ending | None = None
        self._lock = new_lock()
        self._busy = self.stopped = False
        self._pause = SHORTEST_PAUSE_SECONDS

    @property
    def full(self) -> bool:
        ahead = self._put_size - self._stored_size
        return (len(self._queue) >= QUEUED_EVENTS or ahead > QUEUED_CHARACTERS) and not self.stopped

    def pause(self) -> float:
        """Say how long to sleep while the buffer is full: ever longer, so an outage is cheap."""
        seconds, self._pause = self._pause, min(self._pause * 1.25, RETRY_SECONDS)
        return seconds

    def put(self, event: NewEvent) -> None:
        """Queue an event to be stored. Any thread may call this."""
        self._put_size += len(event.data)
        self._queue.append(event)
        if not self._busy:
            self._runs.runtime.home.call_soon(self._next)

    def flush(
        self, events: Sequence[NewEvent] = (), record: Work | None = None, rows: Rows | None = None
    ) -> bool:
        """Wait until all that is queued is stored, and with it these events and `record`'s rows.

        It returns False if storing ends first. `record` may be run again after a lost answer.
        `rows` is all that `record` stores, in the form that the fast path takes in its place.
        """

        def wait() -> bool:
            self._has_barriers = True
            self._queue.append(_Barrier(events, record, rows, stored := new_event()))
            self._next()
            while not stored.wait(RETRY_SECONDS) and not self.stopped:
                pass
            return bool(stored.is_set())

        if self.stopped or not (events or record or self._queue or self._busy):
            return not self.stopped
        return self._runs.runtime.home.call(wait)

    @contextmanager
    def stepping_aside(self) -> Iterator[list[NewEvent]]:
        """Flush, and leave the stream to another transaction, which lists the events it stores."""
        while self.flush():
            with self._lock:
                if not self._busy:
                    self._busy = True
                    break
        yield (stored := list[NewEvent]())
        self._last_seq += len(stored)
        self._busy = False
        self._runs.runtime.home.call_soon(self._next)

    def finish(self, ending: Ending) -> None:
        self._ending = ending
        self._runs.runtime.home.call_soon(self._next)

    def _next(self) -> None:
        ending, queue = self._ending, self._queue  # Read first: after it, nothing is queued.
        with self._lock:
            if self._busy or self.stopped or not (queue or ending):
                return
            self._busy = True
        if queue:
            self._runs.runtime.log.before_next_commit(self._write_queued)
        else:
            spawn_or_call(self._end, ending)

    def _write_queued(self) -> None:
        if self.stopped:
            return
        queued: list[Any] = [self._queue.popleft() for _ in range(len(self._queue))]
        events, barriers = queued, []
        if self._has_barriers:
            barriers = [item for item in queued if type(item) is _Barrier]
            events = [
                e for item in queued for e in (item.events if type(item) is _Barrier else [item])
            ]
        size = sum([len(event.data) for event in events])
        self._stored_size -= sum(len(event.data) for each in barriers for event in each.events)
        records = [barrier.record for barrier in barriers if barrier.record]
        rows = barriers[0].rows if len(barriers) == 1 else None
        fast = None
        if events and (rows or not records):
            fast = FastAppend(events, self._last_seq, self._claimed.attributes, rows)
        write = Write(
            self._claimed.ref, partial(self._plan, events, records), False, None, size, fast
        )
        stored = partial(self._stored, len(events), size, barriers)
        if events or records:
            self._begin(write, stored)
        else:
            stored()

    def _plan(
        self, events: list[NewEvent], records: list[Work], tx: Transaction, stream: Stream
    ) -> Change:
        require_attempt(stream, self._attempt)
        for record in records:
            record(tx)
        # Only this attempt writes, so a later seq is a write of ours whose answer was lost.
        return Change(stream, () if stream.last_seq > self._last_seq else events)

    def _begin(self, write: Write, stored: Callable[[], None]) -> None:
        self._runs.runtime.log.begin_append(write, partial(self._settled, write, stored))

    def _settled(self, write: Write, stored: Callable[[], None], outcome: Any) -> None:
        if isinstance(outcome, Unavailable):  # A run outlasts an outage of the database.
            spawn_or_call(self._begin_later, write, stored)
        elif isinstance(outcome, Conflict | NotFound):  # It is not ours now.
            self._on_over()
        elif isinstance(outcome, Exception):
            log_failure("Storing an agent's output", outcome)
            spawn_or_call(self._end, _UNSTORABLE)
        else:
            stored()

    def _stored(self, count: int, size: int, barriers: list[_Barrier]) -> None:
        self._last_seq += count
        self._stored_size += size
        self._busy, self._pause = False, SHORTEST_PAUSE_SECONDS
        for barrier in barriers:
            barrier.stored.set()
        self._next()

    def _begin_later(self, write: Write, stored: Callable[[], None]) -> None:
        time.sleep(RETRY_SECONDS)
        if not self.stopped:
            self._begin(write, stored)

    def _end(self, ending: Ending) -> None:
        while not self.stopped:
            try:
                self._runs.end(self._claimed.ref, ending, self._attempt)
                break
            except Unavailable:
                time.sleep(RETRY_SECONDS)
            except (Conflict, NotFound):
                break
            except Exception as error:
                log_failure("Storing a run's end", error)
                if ending is _UNSTORABLE:
                    break
                ending = _UNSTORABLE
        self._on_over()
