"""Group commit: the writes queued in one worker are stored in one shared transaction.

The group never waits for a stream's lock. If another transaction holds a stream, or a write to it
is very large, that stream's writes move to a *lane*: a queue with transactions of its own, which
may wait. So one slow stream delays no other.
"""

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import psycopg2

from arbiter.concurrency.failures import call_logged, overloaded
from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.concurrency.signals import blocking_term
from arbiter.concurrency.tasks import spawn_or_call
from arbiter.errors import Unavailable
from arbiter.postgres.database import Database, LockBusy, Transaction
from arbiter.store.append import Write, lock_free_streams, lock_streams
from arbiter.store.events import Page
from arbiter.store.fast_append import append_fast, count_events, fits_fast_path
from arbiter.store.streams import Stream

WAIT_SECONDS = 6.0
#: How long a group commit or a lane waits for a stream's lock before it gives its connection back
#: and retries, so that blocked streams cannot take all the connections.
LANE_LOCK_SECONDS = 0.1
LARGE_BYTES = 2**20
GROUP_BYTES = 8 * 2**20
GROUP_WRITES = 1000
WAITING_BYTES = 256 * 2**20
#: How many `before_next_commit` callbacks run before one commit, or a quarter of the queue if that
#: is more. With all in one commit, each writer would wait for the work of all. With too few, they
#: would wait for many disk flushes.
CALLBACKS_PER_COMMIT = 100

Apply = Callable[[Transaction, dict[str, Stream], Sequence[Write]], list[Any]]
#: A callback run after a commit, with the pages of new events and the number of events stored.
Committed = Callable[[list[Page], int], None]


class _Pending(NamedTuple):
    """A queued write, with the monotonic time after which it is refused instead of stored."""

    write: Write
    deadline: float
    #: The callback that receives the write's answer, or the error that failed it.
    settle: Callable[[Any], None]


class GroupCommit:
    """Queues one process's writes, and commits them in batches on a background task."""

    def __init__(
        self, group: Database, lanes: Database, apply: Apply, committed: Committed
    ) -> None:
        self._group, self._lanes, self._apply, self._committed = group, lanes, apply, committed
        self._lock = new_lock()
        self._waiting: list[_Pending] = []
        self._before_commit: deque[Callable[[], None]] = deque()
        self._lane_queues: dict[str, list[_Pending]] = {}
        self._waiting_bytes = 0
        self._running = False

    def submit(self, write: Write) -> Any:
        """Queue a write, wait until it is committed, and return its answer or raise its error."""
        outcomes, done = [], new_event()

        def settle(outcome: Any) -> None:
            outcomes.append(outcome)
            done.set()

        self.begin(write, settle)
        done.wait()
        if isinstance(outcomes[0], Exception):
            raise outcomes[0]
        return outcomes[0]

    def begin(self, write: Write, then: Callable[[Any], None]) -> None:
        """Queue a write without waiting, and later call `then` with its answer or its error.

        `then` must not block.
        """

        def settle(outcome: Any) -> None:
            with self._lock:
                self._waiting_bytes -= write.size
            call_logged("The answer to a write", then, outcome)

        pending = _Pending(write, time.monotonic() + WAIT_SECONDS, settle)
        with self._lock:
            self._waiting_bytes += write.size
            if self._waiting_bytes > WAITING_BYTES:
                settle(overloaded("too many writes are waiting; try again shortly"))
            elif write.size > LARGE_BYTES or write.ref.key in self._lane_queues:
                self._move_to_lane(pending)
            else:
                self._waiting.append(pending)
                self._start_group()

    def before_next_commit(self, callback: Callable[[], None]) -> None:
        """Queue `callback` to run just before a group commit, so it can add a write with `begin`.

        This lets a writer buffer its output until the last moment. The callback must not block.
        """
        with self._lock:
            self._before_commit.append(callback)
            self._start_group()

    def _start_group(self) -> None:
        if not self._running:
            self._running = True
            spawn_or_call(blocking_term(self._run_group))

    def _run_group(self) -> None:
        while True:
            self._run_callbacks()
            with self._lock:
                if not (batch := _take(self._waiting)) and not self._before_commit:
                    self._running = False
                    return
            # A mixed batch skips the fast path: a second commit would cost more than it saves.
            if batch and all(fits_fast_path(pending.write) for pending in batch):
                batch = self._commit_fast(batch)
            left = self._commit(batch, wait=False) if batch else []
            with self._lock:
                for pending in left:
                    self._move_to_lane(pending)

    def _run_callbacks(self) -> None:
        queued = len(self._before_commit)
        for _ in range(max(min(queued, CALLBACKS_PER_COMMIT), queued // 4)):
            call_logged("A writer's turn at the commit", self._before_commit.popleft())

    def _move_to_lane(self, pending: _Pending) -> None:
        key = pending.write.ref.key
        if key in self._lane_queues:
            self._lane_queues[key].append(pending)
        else:
            self._lane_queues[key] = [pending]
            spawn_or_call(blocking_term(self._run_lane), key)

    def _run_lane(self, key: str) -> None:
        waiting = self._lane_queues[key]
        while True:
            with self._lock:
                if not (batch := _take(waiting)):
                    del self._lane_queues[key]
                    return
            left = self._commit(batch, wait=True)
            with self._lock:
                waiting[:0] = left

    def _commit_fast(self, batch: list[_Pending]) -> list[_Pending]:
        """Commit a batch by the fast path, and return the writes whose plans must still run."""
        try:
            answers, pages = append_fast(self._group, [each.write for each in batch], False)
        except psycopg2.Error:
            return batch  # Nothing is stored. The plans will find the write at fault.
        except Exception as error:
            return _fail(batch, error)
        stored = [pair for pair in zip(batch, answers, strict=True) if pair[1]]
        count = count_events(pending.write for pending, _ in stored)
        call_logged("The work after a commit", self._committed, pages, count)
        for pending, answer in stored:
            pending.settle(answer)
        return [pending for pending, answer in zip(batch, answers, strict=True) if not answer]

    def _commit(self, batch: list[_Pending], wait: bool) -> list[_Pending]:
        """Commit a batch by its plans, and return the writes whose stream could not be locked."""
        db, lock = (self._lanes, lock_streams) if wait else (self._group, lock_free_streams)
        try:
            with db.transaction(LANE_LOCK_SECONDS) as tx:
                streams = lock(tx, [pending.write for pending in batch])
                ready = [pending for pending in batch if pending.write.ref.key in streams]
                outcomes = self._apply(tx, streams, [pending.write for pending in ready])
        except LockBusy:
            return batch
        except Exception as error:
            # After a lost connection the commit may have happened, so only the producer may retry.
            if len(batch) > 1 and not isinstance(error, Unavailable):
                return [left for pending in batch for left in self._commit([pending], wait)]
            return _fail(batch, error)
        for pending, outcome in zip(ready, outcomes, strict=True):
            pending.settle(outcome)
        return [pending for pending in batch if pending.write.ref.key not in streams]


def _fail(batch: list[_Pending], error: Exception) -> list[_Pending]:
    for pending in batch:
        pending.settle(Unavailable(error) if isinstance(error, Unavailable) else error)
    return []


def _take(waiting: list[_Pending]) -> list[_Pending]:
    """Pop the next batch of writes from a queue, failing those that are past their deadline."""
    batch: list[_Pending] = []
    now, size, taken = time.monotonic(), 0, 0
    for pending in waiting:
        if size >= GROUP_BYTES or len(batch) == GROUP_WRITES:
            break
        taken += 1
        if pending.deadline < now:
            pending.settle(overloaded("the write could not be stored in time; try again shortly"))
        else:
            batch.append(pending)
            size += pending.write.size
    del waiting[:taken]
    return batch
