"""Real threads beside gevent, for code that cannot share a thread with greenlets.

asyncio keeps one running loop for each system thread, and code that blocks in C stops every
greenlet of its thread. Arbiter's own queues and pools belong to one thread, the runtime's *home*.
Code on any other hands its work there.
"""

import asyncio
import os
from collections.abc import Callable
from contextvars import Context
from functools import cache, partial
from typing import Any, TypeVar

import gevent
import gevent.monkey

from arbiter import concurrency

T = TypeVar("T")

_start, _ident, _new_lock = (
    gevent.monkey.get_original("_thread", name)
    for name in ("start_new_thread", "get_ident", "allocate_lock")
)


class Home:
    """The thread that made it. Without gevent every thread is at home, since locks do the work."""

    def __init__(self) -> None:
        self._loop: Any = gevent.get_hub().loop if concurrency.cooperative() else None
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
        outcome: list[Any] = []
        (done := _new_lock()).acquire()

        def run() -> None:
            try:
                outcome[:] = function(), None
            except BaseException as error:
                outcome[:] = None, error
            done.release()

        self.call_soon(partial(gevent.spawn, run))
        done.acquire()
        if outcome[1] is not None:
            raise outcome[1]
        result: T = outcome[0]
        return result


def start_real_thread(function: Callable[[], object]) -> None:
    def run() -> None:
        try:
            function()
        finally:  # gevent gives each thread that waits a loop of its own, with descriptors.
            gevent.get_hub().destroy(destroy_loop=True)

    if concurrency.cooperative():
        _start(run, ())
    else:
        concurrency.spawn(function)


class AsyncLoop:
    """An asyncio loop on a real thread, which starts with its first use."""

    def __init__(self) -> None:
        self._lock = _new_lock()
        self._loop: asyncio.AbstractEventLoop | None = None

    def call_soon(self, function: Callable[[], object]) -> None:
        with self._lock:
            if self._loop is None:
                (ready := _new_lock()).acquire()
                start_real_thread(partial(self._run, ready))
                ready.acquire()
        assert self._loop
        self._loop.call_soon_threadsafe(function, context=Context())

    def _run(self, ready: Any) -> None:
        # Made here, since under gevent its selector and sockets belong to their maker's thread.
        self._loop = asyncio.new_event_loop()
        asyncio.set_event_loop(self._loop)
        ready.release()
        self._loop.run_forever()


@cache
def _loop_of(_pid: int) -> AsyncLoop:
    return AsyncLoop()


def async_loop() -> AsyncLoop:
    """One for the process, so that agents can share a client that is bound to a loop."""
    return _loop_of(os.getpid())
