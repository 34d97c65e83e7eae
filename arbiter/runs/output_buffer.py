"""Storing what one agent yields, in order and once.

It has no task of its own. Just before a group commit of its worker's, it writes all that
the agent has yielded by then, with neighbouring text in one row. So a worker's runs share their
commits, each one write at a time.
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
from arbiter.runs.coalesce import rows_of, split_text
from arbiter.runs.endings import RETRY_SECONDS, UNSTORABLE, End, Endings
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import Ending, require_attempt
from arbiter.runs.table import RunRow
from arbiter.store.append import Change, FastAppend, Rows, Write
from arbiter.store.events import Merged, NewEvent, Page, numbered
from arbiter.store.group_commit import Haste
from arbiter.store.host_transaction import Work
from arbiter.store.streams import Stream

#: How far an agent may run ahead of the database.
QUEUED_EVENTS = 256
QUEUED_CHARACTERS = 4 * 2**20
SHORTEST_PAUSE_SECONDS = 0.002
#: A run up to this size keeps its rows in memory, so that its ending need not read them.
KEPT_CHARACTERS = 2**16


class _Barrier(NamedTuple):
    """A place in the queue that somebody waits for. Its events and rows are stored together."""

    events: Sequence[NewEvent]
    record: Work | None
    rows: Rows | None
    stored: Any


class OutputBuffer:
    """Queues one attempt's events, writes them in order, and then writes the run's end."""

    def __init__(self, runs: Runs, claimed: Page, row: RunRow, on_over: Callable[[], None]) -> None:
        """Begin after the page that the claim has stored. `on_over` is called when storing ends."""
        self._runs, self._claimed, self._row, self._on_over = runs, claimed.stream, row, on_over
        self._last_seq, self._attempt = claimed.upto, row.attempt
        self._queue: deque[str | NewEvent | _Barrier] = deque()
        #: All the run's rows, while they are known and few. They are plain tuples, which the
        #: garbage collector does not walk.
        self._kept: list[Any] | None = None if claimed.after else [(*r, ()) for r in claimed.rows()]
        self._has_barriers = self._has_written = False
        self._put_size = self._stored_size = self._kept_size = 0  # Each has one writer.
        self._ending: Ending | None = None
        self._lock = new_lock()
        self._busy = self.stopped = False
        #: The haste with which it has asked for a turn that has yet to come.
        self._asked: Haste | None = None
        self._pause = SHORTEST_PAUSE_SECONDS

    @property
    def unstored(self) -> int:
        """How many characters the agent is ahead of the database."""
        return self._put_size - self._stored_size

    @property
    def full(self) -> bool:
        ahead = self._put_size - self._stored_size
        return (len(self._queue) >= QUEUED_EVENTS or ahead > QUEUED_CHARACTERS) and not self.stopped

    def pause(self) -> float:
        """Say how long to sleep while the buffer is full: ever longer, so an outage is cheap."""
        self._runs.runtime.home.call_soon(self._next)
        seconds, self._pause = self._pause, min(self._pause * 1.25, RETRY_SECONDS)
        return seconds

    def put(self, item: str | NewEvent) -> None:
        """Queue an event, or a text delta, to be stored. Any thread may call this."""
        self._put_size += len(item if isinstance(item, str) else item.data)
        self._queue.append(item)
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
            with self._lock:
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
        self._note_stored(numbered(self._last_seq, stored))
        self._busy = False
        self._runs.runtime.home.call_soon(self._next)

    def finish(self, ending: Ending) -> None:
        self._ending = ending
        self._runs.runtime.home.call_soon(self._next)

    def _next(self) -> None:
        """Ask for a turn at the commit, or for a quicker one, or else write the run's end."""
        ending, queue = self._ending, self._queue  # Read first: after it, nothing is queued.
        haste = Haste.LATER if self._has_written and not ending else Haste.SOON
        if self._has_barriers or self.full:  # The agent itself waits.
            haste = Haste.NOW
        with self._lock:
            may_ask = not self._busy if self._asked is None else haste > self._asked
            if not may_ask or self.stopped or not (queue or ending):
                return
            self._busy, self._asked = True, haste if queue else None
        if queue:
            self._runs.runtime.log.before_next_commit(self._write_queued, haste)
        elif ending:
            self._end(ending)

    def _write_queued(self) -> None:
        with self._lock:
            if self.stopped or self._asked is None:  # It has had a quicker turn.
                return None
            self._asked = None
            has_barriers, self._has_barriers = self._has_barriers, False
            items: list[Any] = [self._queue.popleft() for _ in range(len(self._queue))]
        barriers = [item for item in items if type(item) is _Barrier] if has_barriers else []
        own = [item for item in items if type(item) is not _Barrier] if barriers else items
        taken = sum([len(item if type(item) is str else item.data) for item in own])
        if barriers:
            items = [
                e for item in items for e in (item.events if type(item) is _Barrier else [item])
            ]
        rows = rows_of(self._claimed, self._row.agent, self._last_seq, items)
        records = [barrier.record for barrier in barriers if barrier.record]
        stored = partial(self._stored, rows, taken, barriers)
        if not (rows or records):
            return stored()
        others, fast = barriers[0].rows if len(barriers) == 1 else None, None
        if rows and (others or not records):
            events = [NewEvent(row.type, row.data) for row in rows]
            offsets = [row.offsets for row in rows] if len(rows) < len(items) else ()
            fast = FastAppend(events, self._last_seq, self._claimed.attributes, others, offsets)
        plan, size = partial(self._plan, rows, records), sum([len(row.data) for row in rows])
        return self._begin(Write(self._claimed.ref, plan, False, None, size, fast), stored)

    def _plan(
        self, rows: list[Merged], records: list[Work], tx: Transaction, stream: Stream
    ) -> Change:
        require_attempt(stream, self._attempt)
        for record in records:
            record(tx)
        # Only this attempt writes, so a later seq is a write of ours whose answer was lost.
        if not rows or stream.last_seq > self._last_seq:
            return Change(stream)
        events = split_text(Page.of_rows(stream, self._last_seq, rows))
        return Change(stream, [NewEvent(event_type, data) for _, event_type, data in events])

    def _begin(self, write: Write, stored: Callable[[], None]) -> None:
        self._runs.runtime.log.begin_append(write, partial(self._settled, write, stored))

    def _settled(self, write: Write, stored: Callable[[], None], outcome: Any) -> None:
        if isinstance(outcome, Unavailable):  # A run outlasts an outage of the database.
            spawn_or_call(self._begin_later, write, stored)
        elif isinstance(outcome, Conflict | NotFound):  # It is not ours now.
            self._on_over()
        elif isinstance(outcome, Exception):
            log_failure("Storing an agent's output", outcome)
            self._end(UNSTORABLE)
        else:
            stored()

    def _stored(self, rows: list[Merged], taken: int, barriers: list[_Barrier]) -> None:
        self._note_stored(rows)
        self._stored_size += taken
        self._busy, self._has_written, self._pause = False, True, SHORTEST_PAUSE_SECONDS
        for barrier in barriers:
            barrier.stored.set()
        if self._queue or self._ending:
            self._next()

    def _note_stored(self, rows: list[Merged]) -> None:
        self._last_seq = rows[-1].seq if rows else self._last_seq
        if self._kept is not None:
            self._kept += map(tuple, rows)
            self._kept_size += sum([len(row.data) for row in rows])
            if self._kept_size > KEPT_CHARACTERS:
                self._kept = None

    def _begin_later(self, write: Write, stored: Callable[[], None]) -> None:
        time.sleep(RETRY_SECONDS)
        if not self.stopped:
            self._begin(write, stored)

    def _end(self, ending: Ending) -> None:
        kept, self._kept = self._kept, None
        known = Page.of_rows(self._claimed, 0, kept) if kept else None
        end = End(self._claimed.ref, self._attempt, ending, known, self._is_stopped, self._on_over)
        self._runs.runtime.service(Endings).add(end)

    def _is_stopped(self) -> bool:
        return self.stopped
