"""Group commit: the writes queued in one worker are stored in one shared transaction.

The group never waits for a stream's lock. If another transaction holds a stream, or a write to it
is very large, that stream's writes move to a *lane*: a queue with transactions of its own, which
may wait. So one slow stream delays no other.

Writers that buffer, as runs do their tokens, take turns at a bounded rate. With many of them each
waits a moment, and then stores more at once.
"""

import time
from collections import deque
from collections.abc import Callable, Sequence
from enum import IntEnum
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
from arbiter.store.fast_append import append_fast, fits_fast_path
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
CALLBACKS_PER_COMMIT = 200
#: How many callbacks that may wait are run in a second, unless one would then wait longer than
#: `MAX_GATHER_SECONDS`. Each costs about 400 bytes of WAL, whatever it stores.
TURNS_A_SECOND = 1500
MAX_GATHER_SECONDS = 0.15
#: How many commits share the turns that fall into one such wait.
COMMITS_PER_GATHER = 5

Apply = Callable[[Transaction, dict[str, Stream], Sequence[Write]], list[Any]]
#: A callback run after a commit, with the pages of new events and the number of events stored.
Committed = Callable[[list[Page], int], None]


class Haste(IntEnum):
    """How soon a writer that buffers needs its turn. In a quiet worker each means at once."""

    #: After `gather_seconds`.
    LATER = 0
    #: With the next commit that others make.
    SOON = 1
    NOW = 2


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
        #: The callbacks that may wait, each with the monotonic time at which it came.
        self._gathering: deque[tuple[float, Callable[[], None]]] = deque()
        self._hurry = new_event()
        #: When the commit that is under way began, and how long the last one took.
        self._began_at: float | None = None
        self._took = 0.0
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
                self._start_group(hurry=True)

    def before_next_commit(self, callback: Callable[[], None], haste: Haste) -> None:
        """Queue `callback` to run just before a group commit, so it can add a write with `begin`.

        This lets a writer buffer its output until the last moment. The callback must not block.
        """
        with self._lock:
            if haste is Haste.NOW:
                self._before_commit.append(callback)
            elif haste is Haste.SOON and self._gathering:
                self._gathering.appendleft((self._gathering[0][0], callback))
            else:
                self._gathering.append((time.monotonic(), callback))
            self._start_group(hurry=haste is Haste.NOW)

    @property
    def gather_seconds(self) -> float:
        """How long a callback that may wait is kept waiting now."""
        # What comes during a commit has waited for that too.
        most = max(MAX_GATHER_SECONDS - self._took, MAX_GATHER_SECONDS / 2)
        return min(most, len(self._gathering) / TURNS_A_SECOND)

    @property
    def lag_seconds(self) -> float:
        """How long the commit that is under way has taken so far."""
        return time.monotonic() - began if (began := self._began_at) else 0.0

    def _start_group(self, hurry: bool) -> None:
        if not self._running:
            self._running = True
            spawn_or_call(blocking_term(self._run_group))
        elif hurry:
            self._hurry.set()

    def _run_group(self) -> None:
        while True:
            self._hurry.clear()
            with self._lock:
                pause = self._end_waits()
            self._run_callbacks()
            with self._lock:
                if not ((batch := _take(self._waiting)) or self._before_commit or self._gathering):
                    self._running = False
                    return
            if batch:
                self._began_at = time.monotonic()
                self._commit_group(batch)
                self._took, self._began_at = self.lag_seconds, None
            elif pause and not self._before_commit:
                self._hurry.wait(pause)

    def _end_waits(self) -> float:
        """Let the callbacks go whose wait is over, or else return the seconds until one is."""
        gathering, wait, now = self._gathering, self.gather_seconds, time.monotonic()
        if gathering and (pause := gathering[0][0] + wait - now) > 0.001:  # No timer is finer.
            return pause
        latest = now + 0.001 - wait + wait / COMMITS_PER_GATHER
        while gathering and gathering[0][0] <= latest:
            self._before_commit.append(gathering.popleft()[1])
        return 0

    def _commit_group(self, batch: list[_Pending]) -> None:
        # For a mixed batch the fast path is a second commit, which only merged rows are worth.
        writes = [pending.write for pending in batch]
        if all(map(fits_fast_path, writes)) or any(w.fast and w.fast.offsets for w in writes):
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
        count = sum([answer["last_seq"] - answer["first_seq"] + 1 for _, answer in stored])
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
