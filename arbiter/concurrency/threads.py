"""Real threads beside gevent, for code that cannot share a thread with greenlets.

asyncio keeps one running loop for each system thread, and code that blocks in C stops every
greenlet of its thread. Arbiter's own queues and pools belong to one thread, the runtime's *home*.
Code on any other hands its work there.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Generic, TypeVar, cast

import gevent
import gevent.monkey

from arbiter.concurrency.flag import Flag
from arbiter.concurrency.primitives import cooperative
from arbiter.concurrency.tasks import spawn
from arbiter.patches.anyio_locals import replace_early_locals
from arbiter.patches.gevent_lock import SharedEvent, make_locks_thread_safe

T = TypeVar("T")

_start, _ident, new_real_lock = (
    gevent.monkey.get_original("_thread", name)
    for name in ("start_new_thread", "get_ident", "allocate_lock")
)


def outcome_of(function: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    """Its result and None, or None and what it raised."""
    try:
        return function(), None
    except BaseException as error:
        return None, error


class Handoff(Generic[T]):
    """One call's outcome, for another thread. That whole thread waits, with its greenlets."""

    def __init__(self) -> None:
        self._pending = new_real_lock()
        self._pending.acquire()

    def fill(self, function: Callable[[], T]) -> None:
        self._result, self._error = outcome_of(function)
        self._pending.release()

    def result(self) -> T:
        with self._pending:
            if self._error is not None:
                raise self._error
            return cast(T, self._result)


class HomeThread:
    """The thread that made it. Without gevent every thread is at home, since locks do the work."""

    def __init__(self) -> None:
        self._loop: Any = gevent.get_hub().loop if cooperative() else None
        self._thread = _ident()

    def call_soon(self, function: Callable[[], object]) -> None:
        """From any thread, without waiting. `function` must not wait either."""
        if self._loop is None or _ident() == self._thread:
            function()
        else:
            self._loop.run_callback_threadsafe(function)

    def call(self, function: Callable[[], T]) -> T:
        """From any thread, which waits for the result."""
        if self._loop is None or _ident() == self._thread:
            return function()
        handoff = Handoff[T]()
        self.call_soon(partial(gevent.spawn, handoff.fill, function))
        return handoff.result()


def start_real_thread(function: Callable[[], object]) -> None:
    def run() -> None:
        try:
            function()
        finally:
            _end_hub()

    if cooperative():
        _prepare_process()
        _start(run, ())
    else:
        spawn(function)


def _end_hub() -> None:
    """gevent gives each thread that waits a hub of its own, with a loop and its descriptors."""
    hub: Any = gevent.get_hub()
    # A hub that is destroyed while it is inside its loop never ends, and is never freed.
    hub.loop.run_callback(hub.loop.break_)
    hub.join()
    hub.destroy(destroy_loop=True)


@cache
def _prepare_process() -> None:
    make_locks_thread_safe()
    replace_early_locals()


def new_shared_flag() -> Flag:
    """One that a real thread sets, and another waits for."""
    return cast(Flag, SharedEvent()) if cooperative() else Flag()
