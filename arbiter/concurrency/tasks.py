"""Starting, interrupting and waiting for background tasks: greenlets, or else threads."""

import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from contextvars import Context
from typing import Any, TypeAlias, TypeVar, cast

import gevent
import gevent.event
import gevent.monkey
import gevent.queue

from arbiter.concurrency.failures import report
from arbiter.concurrency.flag import Flag
from arbiter.concurrency.primitives import GreenletFlag, cooperative, new_event

T = TypeVar("T")

SLICE_SECONDS = 0.01
CANCEL_GRACE_SECONDS = 1.0


Task: TypeAlias = "gevent.Greenlet[Any, Any] | threading.Thread"


def spawn(function: Callable[..., object], *args: object) -> Task:
    """Run `function` in the background: on a greenlet under gevent, else on a daemon thread.

    It starts with no context variables. OpenTelemetry can give a thread those of its starter, and
    a job would then stay for ever in the trace of the request that happened to start it.
    """
    if cooperative():
        return gevent.spawn(function, *args)
    run = Context().run
    thread = threading.Thread(target=run, args=(function, *args), daemon=True, name="arbiter")
    thread.start()
    return thread


def spawn_or_call(function: Callable[..., object], *args: object) -> "Task | None":
    """Start `function` in the background, or call it now if no thread can be started.

    It is for work that others wait on, which would otherwise be left undone for ever.
    """
    try:
        return spawn(function, *args)
    except RuntimeError as error:
        report("overloaded", "threads", f"Working in the caller's thread, since it {error}")
    function(*args)
    return None


def interrupt(task: Task, cancelled: Flag, still_wanted: Callable[[], bool]) -> None:
    """Kill a greenlet task at the point where it is blocked. A thread cannot be, and runs on.

    The kill is asynchronous, and the greenlet may begin to clean up before it lands. So
    `still_wanted` is asked at the last moment whether to go ahead, and a greenlet that `cancelled`
    has woken gets a grace period to end by itself.
    """
    if not (isinstance(task, gevent.Greenlet) and isinstance(cancelled, GreenletFlag)):
        return
    if task.dead:
        return
    loop = gevent.get_hub().loop

    def throw(allow_grace: bool) -> None:
        if allow_grace and cancelled.woke_a_waiter:
            gevent.spawn_later(CANCEL_GRACE_SECONDS, loop.run_callback, throw, False)
        elif still_wanted():
            task.throw()

    loop.run_callback(throw, True)


def join(tasks: Iterable["Task | None"], seconds: float) -> None:
    """Wait for background tasks to end, for at most `seconds` in total."""
    until = time.monotonic() + seconds
    for task in tasks:
        if task is not None and task not in (gevent.getcurrent(), threading.current_thread()):
            task.join(max(0, until - time.monotonic()))


def prefetch(function: Callable[[], T]) -> Callable[[], T]:
    """Start `function` on a greenlet, and return a callable that waits for its result.

    Without gevent nothing is started early: the callable is `function` itself.
    """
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
    """Call `function` and return its result, or raise TimeoutError after `seconds`.

    After a timeout the call runs on in the background, since a thread cannot be stopped.
    """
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


def deadline(seconds: float, error: Exception) -> AbstractContextManager[Any]:
    """Make a context manager that raises `error` after `seconds`. Without gevent it never does."""
    return gevent.Timeout(seconds, error) if cooperative() else nullcontext()


class Pace:
    """A callable that yields to other greenlets every 10 ms. Call it often in long computations."""

    def __init__(self) -> None:
        self._due = time.monotonic() + SLICE_SECONDS

    def __call__(self) -> None:
        if time.monotonic() > self._due:
            if cooperative():
                gevent.sleep(0.0001)  # With 0, gevent may come back before it looks at any socket.
            self._due = time.monotonic() + SLICE_SECONDS
