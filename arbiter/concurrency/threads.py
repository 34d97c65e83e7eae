"""Real threads beside gevent, for code that cannot share a thread with greenlets.

asyncio keeps one running loop for each system thread, and code that blocks in C stops every
greenlet of its thread. Arbiter's own queues and pools belong to one thread, the runtime's *home*.
Code on any other hands its work there.
"""

from collections.abc import Callable
from contextvars import copy_context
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
    """Call `function`, and return `(result, None)`, or `(None, exception)` if it raises."""
    try:
        return function(), None
    except BaseException as error:
        return None, error


class Handoff(Generic[T]):
    """Passes one call's result or exception to another real thread.

    Waiting for the result blocks that whole thread, with all of its greenlets.
    """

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
    """Runs functions on the thread that created this object, which owns Arbiter's gevent state.

    Without gevent they run on the caller's thread, since locks then protect that state.
    """

    def __init__(self) -> None:
        self._loop: Any = gevent.get_hub().loop if cooperative() else None
        self._thread = _ident()

    def call_soon(self, function: Callable[[], object]) -> None:
        """Schedule `function` on the home thread, from any thread. It must not block."""
        if self._loop is None or _ident() == self._thread:
            function()
        else:
            self._loop.run_callback_threadsafe(function)

    def call(self, function: Callable[[], T]) -> T:
        """Run `function` on the home thread, in the caller's context, and wait for its result."""
        if self._loop is None or _ident() == self._thread:
            return function()
        handoff = Handoff[T]()
        self.call_soon(partial(gevent.spawn, handoff.fill, partial(copy_context().run, function)))
        return handoff.result()


def start_real_thread(function: Callable[[], object]) -> None:
    """Run `function` on a new operating-system thread, even if gevent has patched `threading`."""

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
    """Destroy this thread's gevent hub, to free its event loop and file descriptors.

    gevent creates a hub for each thread that blocks.
    """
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
    """Make a flag that one real thread can set while another waits for it."""
    return cast(Flag, SharedEvent()) if cooperative() else Flag()
