"""Shipping a program's output to a run log, through any absence of the server."""

import codecs
import json
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from arbiter.client.spool import Spool
from arbiter.client.transport import Refused, Transport, Unreachable
from arbiter.decoding import stream_decoder

BATCH_SECONDS = 0.03
HEARTBEAT_SECONDS = 20
RETRY_SECONDS = 0.25
#: An unfinished line, such as a progress bar, is sent once it is this old or this long.
PARTIAL_SECONDS = 2.0
PARTIAL_CHARACTERS = 2**18


class LineCutter:
    """FairSemaphore one of a program's outputs into lines."""

    def __init__(self, stream: str, encoding: str, emit: Callable[[list[Any]], None]) -> None:
        self._stream, self._emit = stream, emit
        self._decoder: codecs.IncrementalDecoder = stream_decoder(encoding)
        self._pending, self._pending_since = "", 0.0
        self._continued = False

    def feed(self, chunk: bytes, final: bool = False) -> None:
        now = time.monotonic()
        *whole, rest = (self._pending + self._decoder.decode(chunk, final)).split("\n")
        if whole or not self._pending:
            self._pending_since = now
        lines = [self._line(text, partial=False) for text in whole]
        overdue = now - self._pending_since > PARTIAL_SECONDS or len(rest) > PARTIAL_CHARACTERS
        if rest and (final or overdue):
            lines.append(self._line(rest, partial=True))
            rest = ""
        self._pending = rest
        if lines:
            self._emit(lines)

    def _line(self, text: str, partial: bool) -> dict[str, object]:
        flags = {"continued": self._continued, "partial": partial}
        self._continued = partial
        line = {"text": text, "stream": self._stream, "ts": time.time_ns() // 10**6}
        return line | {name: True for name, is_set in flags.items() if is_set}


class Shipper:
    """Sends the spool from a thread of its own, so that the program never waits for the server."""

    def __init__(self, transport: Transport, task: str, say: Callable[[str], None]) -> None:
        self._transport, self._say = transport, say
        self._runs = f"/api/tasks/{quote(task, safe='').replace('.', '%2E')}/runs"
        self._opening_key = uuid.uuid4().hex
        self._run: str | None = None
        self._exit_code: int | None = None
        self._answered_at = time.monotonic()
        self._away, self._spooling = False, True
        self._abandoned = threading.Event()
        self._thread = threading.Thread(target=self._ship, daemon=True)
        self._problem: str | None = "it did not answer in time"
        try:
            self._open()  # A wrong key or name is refused before the program starts.
        except Unreachable as error:
            self._note_away(error)
        self._spool = Spool()
        self._thread.start()

    def add(self, lines: list[dict[str, object]]) -> None:
        if self._spooling:
            try:
                self._spool.add(lines)
            except OSError as error:  # A full disk must not end the program.
                self._spooling = False
                self._say(f"cannot write {self._spool.path}: {error.strerror}; the log stops here")

    def abandon(self) -> None:
        self._abandoned.set()

    def finish(self, exit_code: int, patience: float) -> None:
        """Send the rest and the exit code. Give up after `patience` seconds with no answer."""
        self._answered_at, self._exit_code = time.monotonic(), exit_code
        while self._thread.is_alive() and not self._abandoned.is_set():
            self._thread.join(0.05)
            if time.monotonic() - self._answered_at > patience:
                break
        self.abandon()
        if unsent := self._spool.close():
            self._say(f"gave up on the server: {self._problem}. The unsent lines are in {unsent}")
        elif self._problem:
            self._say(f"every line was sent, but not the exit code: {self._problem}")

    def _open(self) -> None:
        run = self._transport.send(
            "POST", self._runs, idempotency_key=self._opening_key, patience=0
        )
        self._run = f"{self._runs}/{run['id']}"
        self._say(f"follow it with: arbiter tail {self._run}/log/stream")

    def _ship(self) -> None:
        try:
            if self._run is None:
                self._retry_while_unavailable(self._open)
            while not self._abandoned.is_set():
                exit_code = self._exit_code  # Read first: after it, no line is added.
                if batch := self._spool.next_batch():
                    self._post("log", b'{"lines":[%s]}' % b",".join(batch))
                    self._spool.acknowledge(batch)
                elif exit_code is not None:
                    self._post("end", json.dumps({"exit_code": exit_code}).encode())
                    self._problem = None
                    return
                elif time.monotonic() - self._answered_at > HEARTBEAT_SECONDS:
                    self._post("heartbeat", None)
                else:
                    time.sleep(BATCH_SECONDS)
        except (Refused, Unreachable) as error:
            self._problem = str(error)
        except ValueError:
            if not self._abandoned.is_set():  # Otherwise the spool was closed under us.
                raise

    def _post(self, route: str, body: bytes | None) -> None:
        path, key = f"{self._run}/{route}", uuid.uuid4().hex
        send = self._transport.send
        self._retry_while_unavailable(
            lambda: send("POST", path, body, idempotency_key=key, patience=0)
        )

    def _retry_while_unavailable(self, request: Callable[[], object]) -> None:
        while True:
            try:
                request()
                break
            except Unreachable as error:
                self._note_away(error)
                if self._abandoned.wait(RETRY_SECONDS):
                    raise
        if self._away:
            self._say("the server is back")
        self._answered_at, self._away = time.monotonic(), False

    def _note_away(self, error: Unreachable) -> None:
        if not self._away:
            self._say(f"{error}; the output is kept on disk until it is back")
        self._away, self._problem = True, str(error)
