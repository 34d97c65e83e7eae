"""The asyncio loop on which a process's async agents run. It has a real thread of its own."""

import asyncio
import os
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from contextlib import suppress
from contextvars import Context
from functools import cache, partial
from typing import Any, TypeVar, TypeVarTuple

from arbiter.concurrency import threads

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

#: The most `asyncio.to_thread` calls and DNS lookups that async agents may run at once.
MAX_THREADS = 256


class _Loop(asyncio.SelectorEventLoop):
    """An asyncio event loop whose default executor uses real threads.

    Under gevent, asyncio's own would be of greenlets on this loop's thread, so that a call which
    blocks in C would stop every async agent.
    """

    def __init__(self) -> None:
        super().__init__()
        self._free_threads = asyncio.Semaphore(MAX_THREADS)

    def run_in_executor(
        self, executor: Executor | None, func: Callable[[*Ts], T], *args: *Ts
    ) -> asyncio.Future[T]:
        if executor is not None:
            return super().run_in_executor(executor, func, *args)
        # As a task, the call begins after the callbacks that are due. One of those may be
        # `HostSession`'s, which must not use a session at the same time as the thread.
        return self.create_task(self._on_thread(partial(func, *args)))

    async def _on_thread(self, function: Callable[[], Any]) -> Any:
        outcome: asyncio.Queue[tuple[Any, BaseException | None]] = asyncio.Queue()

        def run() -> None:
            self.call_soon_threadsafe(outcome.put_nowait, threads.outcome_of(function))

        async with self._free_threads:
            threads.start_real_thread(run)
            result, error = await outcome.get()
        if error is not None:
            raise error
        return result


class AsyncLoop:
    """A handle by which any thread schedules work on the agents' loop.

    First use starts the loop.
    """

    def __init__(self) -> None:
        self._lock = threads.new_real_lock()
        self._loop: _Loop | None = None
        self._tasks: set[asyncio.Task[None]] = set()  # asyncio itself holds them only weakly.

    def spawn(self, function: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a coroutine function as a task on the loop, without waiting for it."""

        def create_task() -> None:
            self._tasks.add(task := asyncio.create_task(function()))
            task.add_done_callback(self._tasks.discard)

        self.call_soon(create_task)

    def call_soon(self, function: Callable[[], object]) -> None:
        """Have the loop's thread call `function`, in an empty `contextvars` context."""
        with self._lock:
            loop = self._loop = self._loop or _start()
        loop.call_soon_threadsafe(function, context=Context())


def _start() -> _Loop:
    made = threads.Handoff[_Loop]()

    def run() -> None:
        # Made here, since under gevent its selector and sockets belong to their maker's thread.
        made.fill(_Loop)
        asyncio.set_event_loop(loop := made.result())
        while True:
            with suppress(SystemExit, KeyboardInterrupt):  # From any task, these end `run_forever`.
                loop.run_forever()

    threads.start_real_thread(run)
    return made.result()


@cache
def _loop_of(_pid: int) -> AsyncLoop:
    return AsyncLoop()


def async_loop() -> AsyncLoop:
    """Return the process's one loop for async agents, so they can share loop-bound clients."""
    return _loop_of(os.getpid())
