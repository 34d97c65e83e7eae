"""Shipping a program's output to a run log, through any absence of the server."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from arbiter.client.batching import Batcher
from arbiter.client.faults import PassingFault
from arbiter.client.lines import split_line
from arbiter.client.spool import Spool
from arbiter.client.transport import Transport, write_headers
from arbiter.errors import ArbiterError

BATCH_SECONDS = 0.03
HEARTBEAT_SECONDS = 20
RETRY_SECONDS = 0.25
#: How long shipping goes on once it is told to hurry, and how long a last attempt may take.
HURRY_SECONDS = 2


class _Abandoned(Exception):
    """`finish` has stopped waiting for the thread."""


class Shipper:
    """Sends the spool from a thread of its own, so that the program never waits for the server."""

    def __init__(self, transport: Transport, task: str, say: Callable[[str], None]) -> None:
        self._transport, self._say = transport, say
        self._runs = f"/api/tasks/{quote(task, safe='').replace('.', '%2E')}/runs"
        # Keys count for each route apart, so this one serves all that is done once for a run.
        self._once = write_headers()
        self._run: str | None = None
        self._exit_code: int | None = None
        self._answered_at, self._deadline = time.monotonic(), math.inf
        self._away, self._spooling, self._ended = False, True, False
        self._abandoned = threading.Event()
        self._thread = threading.Thread(target=self._ship, daemon=True)
        self._problem = "it did not answer in time"
        try:
            self._open()  # A wrong key or name is refused before the program starts.
        except PassingFault as fault:
            self._note_away(fault)
        self._spool = Spool()
        self._thread.start()

    def add(self, lines: list[dict[str, object]]) -> None:
        if self._spooling:
            try:
                self._spool.add(lines)
            except OSError as error:  # A full disk must not end the program.
                self._spooling = False
                self._say(f"cannot write {self._spool.path}: {error.strerror}; the log stops here")

    def hurry(self) -> None:
        """Make `finish` return soon. It takes no lock, so a signal handler may call it."""
        self._deadline = min(self._deadline, time.monotonic() + HURRY_SECONDS)

    def finish(self, exit_code: int, patience: float) -> None:
        """Send the rest and the exit code. Give up after `patience` seconds with no answer."""
        self._answered_at, self._exit_code = time.monotonic(), exit_code
        while self._thread.is_alive():
            self._thread.join(0.05)
            if time.monotonic() > min(self._answered_at + patience, self._deadline):
                break
        self._abandoned.set()
        if unsent := self._spool.close():
            self._say(f"gave up on the server: {self._problem}. The unsent lines are in {unsent}")
        if self._run and not self._ended:
            # What keeps lines out may let these through. Else the run would seem to be going on.
            if unsent:
                self._mark_incomplete()
            with suppress(ArbiterError):
                self._end(timeout=HURRY_SECONDS)
        if not unsent and not self._ended:
            self._say(f"every line was sent, but not the exit code: {self._problem}")

    def _ship(self) -> None:
        try:
            if self._run is None:
                self._retry_while_unavailable(self._open)
            try:
                self._send_lines()
            except (ArbiterError, OSError) as error:
                self._give_up(error)
                with suppress(ArbiterError):  # Hold the lease, so that `finish` can end the run.
                    while self._exit_code is None:
                        self._idle()
            else:
                self._retry_while_unavailable(self._end)
        except ArbiterError as error:
            self._give_up(error)
        except (_Abandoned, ValueError):
            if not self._abandoned.is_set():  # Otherwise the spool was closed under us.
                raise

    def _send_lines(self) -> None:
        batcher = Batcher(self._transport, f"{self._run}/log", b'{"lines":[%s]}', split_line)
        while True:
            exit_code = self._exit_code  # Read first: after it, no line is added.
            if lines := self._spool.first_lines(batcher.batch_bytes):
                stored, _ = batcher.send_first(lines, self._wait)
                self._spool.acknowledge(lines, stored)
                self._note_answer()
            elif exit_code is not None:
                return
            else:
                self._idle()

    def _idle(self) -> None:
        if time.monotonic() - self._answered_at > HEARTBEAT_SECONDS:
            path = f"{self._run}/heartbeat"
            self._retry_while_unavailable(lambda: self._transport.attempt("POST", path))
        time.sleep(BATCH_SECONDS)

    def _open(self) -> None:
        run = self._transport.receipt(self._post(self._runs))
        self._run = f"{self._runs}/{run['id']}"
        self._say(f"follow it with: arbiter tail {self._run}/log/stream")

    def _mark_incomplete(self) -> None:
        line = {"text": f"the rest of the output was not sent: {self._problem}", "stream": "system"}
        with suppress(ArbiterError):
            self._post(f"{self._run}/log", json={"lines": [line]}, timeout=HURRY_SECONDS)

    def _end(self, **options: Any) -> None:
        self._post(f"{self._run}/end", json={"exit_code": self._exit_code}, **options)
        self._ended = True

    def _post(self, path: str, **options: Any) -> Any:
        return self._transport.attempt("POST", path, headers=self._once, **options)

    def _retry_while_unavailable(self, request: Callable[[], object]) -> None:
        while True:
            try:
                request()
                return self._note_answer()
            except PassingFault as fault:
                self._wait(fault)

    def _wait(self, fault: PassingFault) -> None:
        self._note_away(fault)
        if self._abandoned.wait(max(RETRY_SECONDS, fault.retry_after)):
            raise _Abandoned

    def _note_answer(self) -> None:
        if self._away:
            self._say("the server is back")
        self._answered_at, self._away = time.monotonic(), False

    def _note_away(self, fault: PassingFault) -> None:
        self._problem = f"cannot get through to {self._transport.host}: {fault}"
        if not self._away:
            self._say(f"{self._problem}; the output is kept on disk until it is back")
        self._away = True

    def _give_up(self, error: Exception) -> None:
        self._problem = str(error)
        if self._exit_code is None:  # After that, `finish` is about to say it.
            self._say(f"gave up shipping: {error}. The output is kept in {self._spool.path}")
