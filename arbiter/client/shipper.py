"""How `arbiter run` stores a command's output: it outlasts any outage, and reports on stderr."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from arbiter.client.batching import Batcher
from arbiter.client.faults import PassingFault
from arbiter.client.job_log import JobLog
from arbiter.client.lines import encode_line, split_line
from arbiter.client.producer import Producer
from arbiter.client.spool import Spool
from arbiter.client.transport import Transport, write_headers
from arbiter.errors import ArbiterError

BATCH_SECONDS = 0.03
HEARTBEAT_SECONDS = 20
RETRY_SECONDS = 0.25
#: How long shipping goes on once it is told to hurry, and how long a last attempt may take.
HURRY_SECONDS = 2


class Shipper:
    """Sends a command's lines to a new job log, through a producer whose buffer is on disk.

    So the command never waits for the server. `say` tells the user of outages and refusals.
    """

    def __init__(self, transport: Transport, task: str, say: Callable[[str], None]) -> None:
        self._transport, self._say, self._log = transport, say, JobLog(task, self._post)
        # Keys count for each route apart, so this one serves all that is done once for a log.
        self._headers = write_headers()
        self._answered_at, self._deadline = time.monotonic(), math.inf
        self._in_outage, self._spooling, self._finishing, self._ended = False, True, False, False
        self._abandoned = threading.Event()
        self._problem = "it did not answer in time"
        try:
            self._open()  # A wrong key or name is refused before the command starts.
        except PassingFault as fault:
            self._report_outage(fault)
        self._spool = Spool()
        store, begin = partial(self._retry, self._store), partial(self._retry, self._open)
        self._producer = Producer(store, HEARTBEAT_SECONDS, self._spool, BATCH_SECONDS, begin)

    def add(self, lines: list[dict[str, object]]) -> None:
        if self._spooling:
            encoded = b"".join(map(encode_line, lines))
            try:
                self._producer.add(encoded, len(encoded))
            except OSError as error:  # A full disk must not end the command.
                self._spooling = False
                self._say(f"cannot write {self._spool.path}: {error.strerror}; the log stops here")

    def hurry(self) -> None:
        """Make `finish` return soon. It takes no lock, so a signal handler may call it."""
        self._deadline = min(self._deadline, time.monotonic() + HURRY_SECONDS)

    def finish(self, exit_code: int, patience: float) -> None:
        """Send the remaining lines and the exit code. Give up after `patience` silent seconds."""

        def end_if_all_was_sent() -> None:
            if self._spool.sending:
                self._retry(self._end, exit_code)

        self._answered_at, self._finishing = time.monotonic(), True
        self._producer.close(end_if_all_was_sent)
        while not self._producer.join(0.05):
            if time.monotonic() > min(self._answered_at + patience, self._deadline):
                break
        self._abandoned.set()
        if unsent := self._spool.close():
            self._say(f"gave up on the server: {self._problem}. The unsent lines are in {unsent}")
        if self._log.id and not self._ended:
            # What keeps lines out may let these through. Else the job would seem to be going on.
            if unsent:
                notice = f"the rest of the output was not sent: {self._problem}"
                with suppress(ArbiterError):
                    self._log.store([{"text": notice, "stream": "system"}])
            with suppress(ArbiterError):
                self._end(exit_code)
        if not unsent and not self._ended:
            self._say(f"every line was sent, but not the exit code: {self._problem}")

    def _open(self) -> None:
        if not self._log.id:
            self._log.open()
            self._say(f"follow it with: arbiter tail {self._log.lines_path}/stream")

    def _store(self, lines: list[bytes]) -> None:
        if lines:
            stored, _ = self._batcher.send_first(lines, self._wait)
            self._spool.acknowledge(lines, stored)
            self._spool.batch_bytes = self._batcher.batch_bytes
        elif self._log.id:
            self._log.store([])

    def _end(self, exit_code: int) -> None:
        self._log.end(exit_code)
        self._ended = True

    @cached_property
    def _batcher(self) -> Batcher:
        return Batcher(self._transport, self._log.lines_path, b'{"lines":[%s]}', split_line)

    def _post(self, path: str, body: Any) -> Any:
        options = {"timeout": HURRY_SECONDS} if self._abandoned.is_set() else {}
        answer = self._transport.attempt("POST", path, json=body, headers=self._headers, **options)
        return answer if self._log.id else self._transport.check_write_answer(answer)

    def _retry(self, request: Callable[..., None], *arguments: object) -> None:
        """Repeat a request through transient errors. At any other error, stop sending lines.

        It never raises, so the producer goes on spooling, and holds the lease for `finish`.
        """
        try:
            while True:
                try:
                    request(*arguments)
                    break
                except PassingFault as fault:
                    self._wait(fault)
        except Exception as error:
            if self._spool.sending and not self._abandoned.is_set():
                self._spool.sending, self._problem = False, str(error)
                if not self._finishing:  # After that, `finish` is about to say it.
                    self._say(
                        f"gave up shipping: {error}. The output is kept in {self._spool.path}"
                    )
        else:
            if self._in_outage:
                self._say("the server is back")
            self._answered_at, self._in_outage = time.monotonic(), False

    def _wait(self, fault: PassingFault) -> None:
        self._report_outage(fault)
        if self._abandoned.wait(max(RETRY_SECONDS, fault.retry_after)):
            raise TimeoutError("`finish` has stopped waiting for this thread")

    def _report_outage(self, fault: PassingFault) -> None:
        self._problem = f"cannot get through to {self._transport.host}: {fault}"
        if not self._in_outage:
            self._say(f"{self._problem}; the output is kept on disk until it is back")
        self._in_outage = True
