"""Running a process's recurring background jobs."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from arbiter.concurrency.failures import log_failure, overloaded
from arbiter.concurrency.primitives import new_event
from arbiter.concurrency.tasks import Task, join, spawn
from arbiter.errors import Unavailable


class Jobs:
    """Runs one worker's recurring background jobs. A job that fails is retried at its next tick."""

    def __init__(self) -> None:
        self.stopped = new_event()
        self._tasks: list[Task] = []
        self._unstarted: list[Callable[[], object]] = []
        self._wakes: list[threading.Event] = []
        self._began = time.monotonic()

    def run(self, function: Callable[..., object], *args: object) -> None:
        """Start a long-running function in the background. It must end once `stopped` is set."""
        self._unstarted.append(partial(function, *args))
        with suppress(RuntimeError):
            self._start_tasks()

    def require_started(self) -> None:
        """Start the jobs for which there was no thread, or else raise Unavailable."""
        try:
            self._start_tasks()
        except RuntimeError:
            raise overloaded("this process cannot start a thread; try again shortly") from None

    def _start_tasks(self) -> None:
        while self._unstarted:
            self._tasks.append(spawn(self._unstarted[0]))
            del self._unstarted[0]

    def join(self, seconds: float) -> None:
        """Wake all jobs, and wait up to `seconds` for them to end. Set `stopped` first."""
        for wake in self._wakes:
            wake.set()
        join(self._tasks, seconds)

    def every(
        self, seconds: float, job: Callable[[], object], wake: threading.Event | None = None
    ) -> None:
        """Run `job` every `seconds`, and at once whenever it returns True or `wake` is set."""
        self._wakes += [wake] if wake else []
        self.run(self._repeat, seconds, job, wake)

    def _seconds_to_next_tick(self, seconds: float) -> float:
        """Return the time until the next tick of a job that runs every `seconds`.

        All jobs count from one moment, so an idle worker wakes once for several of them.
        """
        early = min(0.005, seconds / 2)  # A timer may fire a little before its time.
        return seconds + early - (time.monotonic() - self._began + early) % seconds

    def _repeat(
        self, seconds: float, job: Callable[[], object], wake: threading.Event | None
    ) -> None:
        more = False
        while True:
            (wake or self.stopped).wait(0 if more else self._seconds_to_next_tick(seconds))
            if wake:
                wake.clear()
            if self.stopped.is_set():
                return
            more = False
            try:
                more = job() is True
            except Unavailable:
                continue  # Whoever raised it has reported its cause.
            except Exception as error:
                log_failure(getattr(getattr(job, "func", job), "__qualname__", "A job"), error)
