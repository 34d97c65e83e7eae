"""What a task writes a run or a log with. `Client` and the extension each supply the storing."""

import io
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from arbiter.client.lines import LineCutter
from arbiter.client.producer import Producer, is_storing
from arbiter.concurrency.flag import Flag
from arbiter.errors import Conflict
from arbiter.formats.checks import NewEvent
from arbiter.formats.decoding import cut
from arbiter.formats.jsontext import Convert
from arbiter.formats.output import ERROR_BYTES, Event, as_event, describe_failure, run_event

#: This is also how soon a task hears that its run was cancelled.
RENEW_RUN_SECONDS = 0.5
LOG_LEASE_SECONDS = 30


class RunWriter:
    """The run of a `write_run` block."""

    def __init__(
        self, request_id: str, producer: Producer[NewEvent], convert: Convert | None
    ) -> None:
        self.request_id = request_id
        #: True once the run has been ended from outside. It is also a `threading.Event`.
        self.cancelled: Flag = producer.stopped
        self._producer, self._convert = producer, convert

    def send(self, text_or_event: str | Event | None) -> None:
        """Add to the run, without waiting for the database. After a cancel it does nothing."""
        if event := as_event(text_or_event, {}, self._convert, "the task sent"):
            self._producer.add(event, len(event.data))


@contextmanager
def writing_run(
    request_id: str, store: Callable[[list[NewEvent]], object], convert: Convert | None = None
) -> Iterator[RunWriter]:
    ended = False
    try:
        store([])  # An unknown id is refused before the task does its work.
    except Conflict:
        ended = True
    producer = Producer(store, RENEW_RUN_SECONDS)
    if ended:
        producer.stopped.set()
    done: dict[str, Any] = {"ok": True}
    try:
        yield RunWriter(request_id, producer, convert)
    except BaseException as error:
        done = {"ok": False, "error": cut(_describe(error), ERROR_BYTES)}
        raise
    finally:
        producer.finish(lambda: store([run_event("done", done, "done")]))


class LogWriter(io.TextIOBase):
    """The log of a `write_log` block: a text file, for `print` and `logging.StreamHandler`."""

    def __init__(self, run_id: str, producer: Producer[dict[str, Any]]) -> None:
        self.id = run_id
        self._producer, self._lock = producer, threading.RLock()
        self._cutter = LineCutter("stdout", "utf-8", self._add)

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        if is_storing():  # What a store logs would need another store, for ever.
            return len(text)
        if self.closed:
            raise ValueError("the log's block has been left")
        with self._lock:
            self._cutter.feed_text(text)
        return len(text)

    def flush(self) -> None:
        """Send an unfinished line too. Whole lines go by themselves."""
        if not is_storing():
            with self._lock:
                self._cutter.feed_text("", final=True)

    def _add(self, lines: list[dict[str, Any]]) -> None:
        for line in lines:
            self._producer.add(line, len(line["text"]))


@contextmanager
def writing_log(
    run_id: str,
    store: Callable[[list[dict[str, Any]]], object],
    end: Callable[[int], object],
    lease_seconds: float,
) -> Iterator[LogWriter]:
    producer, exit_code = Producer(store, lease_seconds / 5), 0
    try:
        with LogWriter(run_id, producer) as log:
            yield log
    except BaseException as error:
        stopped_by = _signal_behind(error)
        if isinstance(error, SystemExit) and not stopped_by:
            exit_code = error.code if isinstance(error.code, int) else int(error.code is not None)
            raise
        exit_code = 128 + stopped_by if stopped_by else 1  # As a shell reports a signal.
        # Not its traceback, which may quote SQL and its values. Whoever called us logs that.
        for text in _describe(error).splitlines():
            producer.add({"text": text, "stream": "stderr"}, len(text))
        raise
    finally:
        producer.finish(lambda: end(exit_code))


def _describe(error: BaseException) -> str:
    if isinstance(error, Exception):
        return describe_failure(error)
    if stopped_by := _signal_behind(error):
        return f"the task was stopped by {stopped_by.name}"
    return f"the task was stopped: {type(error).__name__}"


def _signal_behind(error: BaseException) -> signal.Signals | None:
    """Celery turns a signal, as from `revoke` or a time limit, into `sys.exit(number - 256)`."""
    if isinstance(error, SystemExit) and isinstance(error.code, int):
        with suppress(ValueError):
            return signal.Signals(error.code + 256)
    return None
