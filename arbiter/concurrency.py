"""Tasks, queues and locks: gevent's in a patched process, and threads' otherwise.

The choice is made at each call, never at import, because gunicorn patches after the fork.
"""

import logging
import queue
import select
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias, TypeVar, cast

import gevent
import gevent.event
import gevent.monkey
import gevent.queue

from arbiter.errors import Unavailable
from arbiter.flag import Flag

log = logging.getLogger("arbiter")

T = TypeVar("T")

SLICE_SECONDS = 0.01
HEARD_SECONDS = 1.0


def cooperative() -> bool:
    return bool(gevent.monkey.is_module_patched("socket"))


Task: TypeAlias = "gevent.Greenlet[Any, Any] | threading.Thread"


def spawn(function: Callable[..., object], *args: object) -> Task:
    """Run `function` in the background."""
    if cooperative():
        return gevent.spawn(function, *args)
    thread = threading.Thread(target=function, args=args, daemon=True, name="arbiter")
    thread.start()
    return thread


def interrupt(task: Task, cancelled: Flag, still_wanted: Callable[[], bool]) -> None:
    """End a greenlet wherever it waits. A thread cannot be interrupted, and runs on.

    That takes a moment, in which the greenlet may run and begin to clean up. So `still_wanted` is
    asked last, and one that `cancelled` has woken gets some time to end by itself.
    """
    if not (isinstance(task, gevent.Greenlet) and isinstance(cancelled, _GreenletFlag)):
        return
    loop = gevent.get_hub().loop

    def throw(patient: bool) -> None:
        if patient and cancelled.heard:
            gevent.spawn_later(HEARD_SECONDS, loop.run_callback, throw, False)
        elif still_wanted():
            task.throw()

    loop.run_callback(throw, True)


def join(tasks: Iterable["Task | None"], seconds: float) -> None:
    """Wait for tasks to end, for `seconds` in all."""
    until = time.monotonic() + seconds
    for task in tasks:
        if task is not None and task not in (gevent.getcurrent(), threading.current_thread()):
            task.join(max(0, until - time.monotonic()))


def prefetch(function: Callable[[], T]) -> Callable[[], T]:
    """Begin `function` now, if that costs only a greenlet. The result waits for its outcome."""
    if not cooperative():
        return function
    outcome: gevent.event.AsyncResult[T] = gevent.event.AsyncResult()

    def run() -> None:
        try:
            outcome.set(function())
        except Exception as error:
            outcome.set_exception(error)

    gevent.spawn(run)
    gevent.sleep(0)
    return cast(Callable[[], T], outcome.get)


def within(seconds: float, function: Callable[[], T]) -> T:
    """Its result, or TimeoutError. It runs on in the background, since no thread can be stopped."""
    outcome: Future[T] = Future()
    done = new_event()

    def run() -> None:
        try:
            outcome.set_result(function())
        except Exception as error:
            outcome.set_exception(error)
        done.set()

    spawn(run)
    if not done.wait(seconds):
        raise TimeoutError("no answer in time")
    return outcome.result()


def new_event() -> threading.Event:
    return cast(threading.Event, gevent.event.Event()) if cooperative() else threading.Event()


class _GreenletFlag(gevent.event.Event):
    #: Whether a wait has ended because it is set.
    heard = False

    def __bool__(self) -> bool:
        return self.is_set()

    def wait(self, timeout: float | None = None) -> Any:
        self.heard = super().wait(timeout)
        return self.heard


def new_flag() -> Flag:
    return cast(Flag, _GreenletFlag()) if cooperative() else Flag()


def new_queue(size: int | None = None) -> "queue.Queue[Any]":
    if cooperative():
        return cast("queue.Queue[Any]", gevent.queue.SimpleQueue(size))
    return queue.Queue(size or 0)


def new_lock() -> AbstractContextManager[Any]:
    """A lock for a few lines that never wait. Greenlets need none: they switch only at a wait."""
    return nullcontext() if cooperative() else threading.RLock()


def new_poll(many: bool = False) -> "select.poll":
    """For looking at sockets without waiting. With `many`, a look does not visit each of them."""
    kind = "epoll" if many and sys.platform == "linux" else "poll"
    return cast("select.poll", gevent.monkey.get_original("select", kind)())


def deadline(seconds: float, error: Exception) -> AbstractContextManager[Any]:
    """Raise `error` in a greenlet that stays in the block too long. A thread runs on."""
    return gevent.Timeout(seconds, error) if cooperative() else nullcontext()


class Pace:
    """Call it often in a long computation, and the worker's other greenlets get their turns."""

    def __init__(self) -> None:
        self._due = time.monotonic() + SLICE_SECONDS

    def __call__(self) -> None:
        if time.monotonic() > self._due:
            if cooperative():
                gevent.sleep(0.0001)  # With 0, gevent may come back before it looks at any socket.
            self._due = time.monotonic() + SLICE_SECONDS


def log_failure(what: str, error: BaseException) -> None:
    """Log where a failure arose, without its message, which may quote a payload."""
    where = "".join(traceback.format_tb(error.__traceback__))
    log.error("%s failed with %s\n%s", what, type(error).__name__, where.rstrip())


class FairSemaphore:
    """A semaphore that is first come, first served. The standard ones let a busy task go first."""

    #: A line is moving if it passes on each slot this often within a waiter's time.
    MOVING_TURNS = 3
    MAX_WAITS = 6

    def __init__(self, count: int = 1) -> None:
        self._count, self._free, self._turns = count, count, 0
        self._waiters: deque[threading.Event] = deque()
        self._lock = new_lock()

    @contextmanager
    def hold(self, seconds: float, refusal: str) -> Iterator[None]:
        """Hold one slot. After `seconds` of waiting for it, raise Unavailable with `refusal`."""
        mine = None
        with self._lock:
            if self._free:
                self._free -= 1
            else:
                self._waiters.append(mine := new_event())
        try:
            if mine is not None and not self._wait(mine, seconds):
                raise Unavailable(refusal)
            yield
        finally:
            with self._lock:
                if mine is not None and not mine.is_set():
                    self._waiters.remove(mine)
                elif self._waiters:
                    self._turns += 1
                    self._waiters.popleft().set()
                else:
                    self._free += 1

    def _wait(self, turn: threading.Event, seconds: float) -> bool:
        """In a line that is moving, wait longer: whoever is refused would only join it again."""
        for _ in range(self.MAX_WAITS):
            before = self._turns
            if turn.wait(seconds):
                return True
            if self._turns - before < self.MOVING_TURNS * self._count:
                break
        return False


class Jobs:
    """The recurring work of one worker. A job that fails is tried again at its next turn."""

    def __init__(self) -> None:
        self.stopped = new_event()
        self._tasks: list[Task] = []
        self._wakes: list[threading.Event] = []
        self._began = time.monotonic()

    def run(self, function: Callable[..., object], *args: object) -> None:
        """Run a loop of the caller's own, which must end soon after `stopped` is set."""
        self._tasks.append(spawn(function, *args))

    def join(self, seconds: float) -> None:
        for wake in self._wakes:
            wake.set()
        join(self._tasks, seconds)

    def every(
        self, seconds: float, job: Callable[[], object], wake: threading.Event | None = None
    ) -> None:
        """Run `job` every `seconds`, and at once whenever it returns True or `wake` is set."""
        self._wakes += [wake] if wake else []
        self.run(self._repeat, seconds, job, wake)

    def _until_turn(self, seconds: float) -> float:
        """All jobs count from one moment, so an idle worker wakes once for several of them."""
        early = min(0.005, seconds / 2)  # A timer may fire a little before its time.
        return seconds + early - (time.monotonic() - self._began + early) % seconds

    def _repeat(
        self, seconds: float, job: Callable[[], object], wake: threading.Event | None
    ) -> None:
        more = False
        while True:
            (wake or self.stopped).wait(0 if more else self._until_turn(seconds))
            if wake:
                wake.clear()
            if self.stopped.is_set():
                return
            more = False
            try:
                more = job() is True
            except Unavailable:
                continue  # The lease reports an outage, once for all jobs.
            except Exception as error:
                log_failure(getattr(job, "__qualname__", "a job"), error)
