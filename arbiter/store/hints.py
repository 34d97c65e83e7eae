"""Hints: the NOTIFYs that tell other workers which streams grew. Only the table has the events.

Postgres holds one lock, for the whole cluster, from a NOTIFY's commit until that commit is on disk.
Inside a write, it would make every write wait for every other. So a hint follows its write in a
transaction of its own, which stores nothing and so waits for no disk.
"""

import atexit
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from weakref import WeakSet

from arbiter.concurrency.failures import log_failure
from arbiter.concurrency.primitives import cooperative, new_event, new_lock
from arbiter.concurrency.signals import blocking_term
from arbiter.concurrency.tasks import Task, join, spawn_or_call
from arbiter.concurrency.threads import HomeThread
from arbiter.errors import Unavailable
from arbiter.postgres.database import Database

CHANNEL = "arbiter"
#: The origin for a hint that no worker should take for its own, so that all act on it at once.
OUTSIDE = "-"
#: The seq in a hint whose writer does not know how far the stream has grown.
UNKNOWN_SEQ = 2**62
#: The pause before a failed hint is sent again. Retries stop after `GIVE_UP_SECONDS`, by when the
#: listeners' slow poll has found the events anyway.
RETRY_SECONDS = 0.25
GIVE_UP_SECONDS = 10
#: How long a writer without gevent waits for its hint to be sent.
THREAD_WAIT_SECONDS = 0.25
#: How long an exiting process waits for its unsent hints to be sent.
EXIT_WAIT_SECONDS = 2
HINTS_PER_PAYLOAD = 140  # Of at most 53 bytes each, within Postgres's 8,000.

RunSql = Callable[[str, list[str]], None]


def notify_sql(last_seqs: Mapping[str, int], origin: str = OUTSIDE) -> tuple[str, list[str]]:
    """Build the NOTIFY statements, and their parameters, that announce each stream's last seq."""
    hints = [f"{key}:{seq}" for key, seq in last_seqs.items()]
    starts = range(0, len(hints), HINTS_PER_PAYLOAD)
    payloads = [" ".join([origin, *hints[at : at + HINTS_PER_PAYLOAD]]) for at in starts]
    return f"NOTIFY {CHANNEL}, %s;" * len(payloads), payloads


def parse_hints(payload: str) -> tuple[str, dict[str, int]]:
    """Parse a NOTIFY payload into its origin and the last seq of each stream key.

    Any database client can send a NOTIFY, so malformed words are ignored.
    """
    origin, *words = payload.split(" ")
    pairs = (word.partition(":") for word in words)
    return origin, {key: int(seq) for key, _, seq in pairs if seq.isdecimal() and len(seq) < 20}


class Hints:
    """Sends a process's NOTIFY hints in the background, batching those that queue up meanwhile."""

    def __init__(self, db: Database, origin: str, home: HomeThread) -> None:
        self._db, self._origin, self._home, self._pid = db, origin, home, os.getpid()
        self._lock = new_lock()
        self._unsent: dict[str, int] = {}
        #: Set once an attempt has been made to send the hints that are now in `_unsent`.
        self._tried = new_event()
        #: The pause after each NOTIFY, in which a busy worker's next hints gather.
        self.gather_seconds = 0.0
        self._task: Task | None = None
        self._running = self._failing = self._closed = False
        _senders.add(self)

    def send(self, last_seqs: Mapping[str, int], run: RunSql | None = None) -> None:
        """Notify other workers of the streams' new last seqs. Call it after the write's commit.

        It never raises, since the write has succeeded. If `run` is given, it is tried first, to
        execute the NOTIFY at once. Otherwise the hint is sent in the background.
        """
        if run:
            with suppress(Exception):
                return run(*notify_sql(last_seqs, self._origin))
        return self._home.call_soon(partial(self._send_in_background, last_seqs))

    def _send_in_background(self, last_seqs: Mapping[str, int]) -> None:
        with self._lock:
            self._merge_unsent(last_seqs)
            tried = self._tried
            if not self._running:
                self._running = True
                self._task = spawn_or_call(blocking_term(self._run))
        # A task worker's process may end at any moment after this, and run no exit handler.
        if not cooperative() and not self._failing:
            self._failing = not tried.wait(THREAD_WAIT_SECONDS)

    def close(self) -> None:
        """Stop retrying failed hints, and wait briefly for the queued ones to be sent."""
        self._closed = True
        if self._pid == os.getpid():
            join([self._task], EXIT_WAIT_SECONDS)

    def _merge_unsent(self, last_seqs: Mapping[str, int]) -> None:
        for key, seq in last_seqs.items():
            self._unsent[key] = max(seq, self._unsent.get(key, 0))

    def _run(self) -> None:
        worked_at = time.monotonic()
        while True:
            with self._lock:
                if not self._unsent:
                    self._running = False
                    return
                hints, self._unsent = self._unsent, {}
                tried, self._tried = self._tried, new_event()
            self._failing = not self._notify(hints)
            tried.set()
            if not self._failing:
                worked_at = time.monotonic()
                if self.gather_seconds > 0.001:
                    time.sleep(self.gather_seconds)
            elif not self._closed and time.monotonic() - worked_at < GIVE_UP_SECONDS:
                with self._lock:
                    self._merge_unsent(hints)
                time.sleep(RETRY_SECONDS)

    def _notify(self, hints: Mapping[str, int]) -> bool:
        try:
            self._db.command(*notify_sql(hints, self._origin))
        except Exception as error:
            if not isinstance(error, Unavailable):
                log_failure("A hint", error)
            return False
        return True


_senders: WeakSet[Hints] = WeakSet()


@atexit.register
def _send_before_exit() -> None:
    for sender in list(_senders):
        sender.close()
