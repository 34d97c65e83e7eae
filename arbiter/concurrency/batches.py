"""Gathering work that arrives one item at a time, so that it is done in batches."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any, Generic, TypeVar, cast

from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.concurrency.tasks import spawn_or_call

T = TypeVar("T")
R = TypeVar("R")
BATCH_ITEMS = 50


class Batches(Generic[T]):
    """Hands items to a function in the background, each time all that have come meanwhile."""

    def __init__(self, work: Callable[[list[T]], None], pause: Callable[[], float]) -> None:
        """`work` must not raise. `pause` says for how many seconds to gather before each batch."""
        self._work, self._pause, self._lock = work, pause, new_lock()
        self._waiting: list[T] = []
        self._running = False

    def add(self, item: T) -> None:
        with self._lock:
            self._waiting.append(item)
            was_running, self._running = self._running, True
        if not was_running:
            spawn_or_call(self._run)

    def _run(self) -> None:
        while True:
            if (pause := self._pause()) > 0.001 and len(self._waiting) < BATCH_ITEMS:
                time.sleep(pause)
            with self._lock:
                batch, self._waiting = self._waiting[:BATCH_ITEMS], self._waiting[BATCH_ITEMS:]
                if not batch:
                    self._running = False
                    return
            self._work(batch)


@dataclass
class _Call:
    item: Any
    done: Event
    result: Any = None
    error: Exception | None = None


class BatchedCall(Generic[T, R]):
    """A function of one item, whose concurrent calls are served by a function of many."""

    def __init__(
        self, work: Callable[[list[T]], Sequence[R]], pause: Callable[[], float] = lambda: 0
    ) -> None:
        """`work` returns a result for each item. What it raises, every caller gets."""
        self._work = work
        self._batches = Batches(self._serve, pause)

    def __call__(self, item: T) -> R:
        self._batches.add(call := _Call(item, new_event()))
        call.done.wait()
        if call.error:
            raise call.error
        return cast(R, call.result)

    def _serve(self, calls: list[_Call]) -> None:
        results, error = None, None
        try:
            results = self._work([call.item for call in calls])
        except Exception as raised:
            error = raised
        for index, call in enumerate(calls):
            call.result, call.error = results and results[index], error
            call.done.set()
