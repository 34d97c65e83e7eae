"""Storing the ends of the runs that this process executes, several in each transaction."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from arbiter.concurrency.batches import Batches
from arbiter.concurrency.failures import call_logged, log_failure
from arbiter.concurrency.tasks import spawn_or_call
from arbiter.errors import Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runs.lifecycle import Runs, end_run_plan
from arbiter.runs.plans import INTERRUPTED, Ending, is_held_by
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write
from arbiter.store.events import Page
from arbiter.store.streams import Stream, StreamRef

RETRY_SECONDS = 0.25
#: The ending of a run whose write fails for good. Were it only given up, a resumable one would be
#: called again, and fail in the same way, for ever.
UNSTORABLE = Ending(INTERRUPTED)


class End(NamedTuple):
    """One attempt's end, on its way to the database."""

    ref: StreamRef
    attempt: int
    ending: Ending
    #: All the run's events, if they are at hand. It is then compacted too, and nothing is read.
    known: Page | None
    #: Whether the attempt is over, so that there is no more point in trying.
    is_stopped: Callable[[], bool]
    #: Called once the end is stored, or is given up.
    then: Callable[[], None]


class Endings(Service):
    """Commits the ends that have gathered together. One that is slow or fails goes alone."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs = runtime.service(Runs)
        self._batches = Batches(self._store_together, lambda: runtime.log.gather_seconds / 2)

    def add(self, end: End) -> None:
        if end.known:
            self._batches.add(end)
        else:
            spawn_or_call(self._store_alone, end)

    def _store_together(self, batch: list[End]) -> None:
        try:
            with self.runtime.log.shared_transaction() as tx:
                self._write(tx, batch)
        except Exception:  # Alone, each meets its own fault and reports it.
            for end in batch:
                spawn_or_call(self._store_alone, end)
        else:
            for end in batch:
                call_logged("The work after a run's end", end.then)

    def _store_alone(self, end: End) -> None:
        while not end.is_stopped():
            try:
                with self.runtime.db.transaction() as tx:
                    self._write(tx, [end])
                break
            except Unavailable:
                time.sleep(RETRY_SECONDS)
            except Exception as error:
                log_failure("Storing a run's end", error)
                if end.ending is UNSTORABLE:
                    break
                end = end._replace(ending=UNSTORABLE, known=None)
        end.then()

    def _write(self, tx: Transaction, ends: list[End]) -> None:
        going = [end for end in ends if not end.is_stopped()]
        self._runs.write(tx, *(Write(end.ref, partial(self._plan, end)) for end in going))

    def _plan(self, end: End, tx: Transaction, stream: Stream) -> Change:
        if not is_held_by(stream, end.attempt):
            return Change(stream)
        return end_run_plan(end.ending, tx, stream, end.known)
