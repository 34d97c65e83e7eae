"""The objects that a task writes a run or a job log with.

`Client` and the Flask extension share them, and each supplies its own way of storing.
"""

import io
import signal
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from arbiter.client.forks import ForkRelay
from arbiter.client.lines import LineCutter
from arbiter.client.producer import BLOCK_LEFT, Producer, is_storing
from arbiter.concurrency.flag import Flag
from arbiter.errors import Conflict
from arbiter.formats.checks import NewEvent
from arbiter.formats.decoding import cut
from arbiter.formats.jsontext import Convert
from arbiter.formats.output import ERROR_BYTES, Event, as_event, describe_failure, run_event

#: How often an idle run's lease is renewed, and so how soon a task learns of a cancel.
RENEW_RUN_SECONDS = 0.5
LOG_LEASE_SECONDS = 30


class RunWriter:
    """Sends text and events to a run. A `write_run` block gives one; do not construct it.

    Threads and forked children may `send` too. `cancelled` changes only in the block's process.

    :param request_id: The run's id, kept as the attribute of that name.
    :param producer: Stores the events in the background.
    :param convert: Makes JSON values of data that is not JSON as it is.
    """

    def __init__(
        self, request_id: str, producer: Producer[NewEvent], convert: Convert | None
    ) -> None:
        self.request_id = request_id
        #: True once the task should stop, because the run was cancelled or can no longer be
        #: written. Unless it was cancelled, leaving the block raises. It is a `threading.Event`.
        self.cancelled: Flag = producer.stopped
        self._convert = convert
        self._keep_open_on: tuple[type[BaseException], ...] = ()
        self._relay = ForkRelay[NewEvent](lambda _, event: producer.add(event, len(event.data)))

    def send(self, text_or_event: str | Event | None) -> None:
        """Append text or an event to the run, without waiting for the database.

        Once the run has been ended from outside, it does nothing. A task that is far ahead of the
        database is slowed down.

        :param text_or_event: Text, which becomes a `text` event, or an `Event`. None and the empty
            string are skipped.
        :raises AgentFailed: If it is anything else, or an event of the type `done`.
        :raises Invalid: If the event's type or data is not valid, or is too large.
        :raises Conflict: If the block has been left.
        :raises ArbiterError: If the background thread has failed to store earlier events.
        """
        if event := as_event(text_or_event, {}, self._convert, "the task sent"):
            try:
                self._relay.send(event)
            except BrokenPipeError:
                raise Conflict(BLOCK_LEFT) from None

    def keep_open_on(self, *errors: type[BaseException]) -> None:
        """Leave the run open, instead of failing it, if the block raises one of these exceptions.

        Call it on each try that will be retried, so that the next one can write the same run. The
        exception still propagates. If no retry begins within the run's lease, the run fails.

        :param errors: Exception classes, whose subclasses count too. They replace any given before.
        :raises TypeError: If one of them is not an exception class.
        """
        if not all(isinstance(each, type) and issubclass(each, BaseException) for each in errors):
            raise TypeError("keep_open_on takes exception classes, each as an argument of its own")
        self._keep_open_on = errors


@contextmanager
def writing_run(
    request_id: str, store: Callable[[list[NewEvent]], object], convert: Convert | None = None
) -> Iterator[RunWriter]:
    """Give a `with` block a RunWriter, and end the run as the block ends.

    `store` appends events and renews the lease, which is all that it does for an empty list.
    """
    cancelled = False
    try:
        store([])  # A run that is unknown or has ended is refused before the task does its work.
    except Conflict as conflict:
        if not (cancelled := _is_cancel(conflict)):
            raise
    producer = Producer(store, RENEW_RUN_SECONDS)
    if cancelled:
        producer.stopped.set()
    run = RunWriter(request_id, producer, convert)

    def finish(done: dict[str, Any] | None) -> None:
        if not run._relay.in_child():  # Only the parent ends the run.
            run._relay.close()
            producer.finish(lambda: store([run_event("done", done, "done")] if done else []))

    try:
        yield run
    except BaseException as error:
        failed = {"ok": False, "error": cut(_describe(error), ERROR_BYTES)}
        finish(None if isinstance(error, run._keep_open_on) else failed)
        raise
    finish({"ok": True})
    if producer.ended_by and not _is_cancel(producer.ended_by):
        raise producer.ended_by


def _is_cancel(refusal: Exception) -> bool:
    """Check whether the server refused a write because the run was cancelled."""
    return "the request has finished: it is canceled" in str(refusal)


class LogWriter(io.TextIOBase):
    """A text file whose lines go to a job log, for `print` and `logging.StreamHandler`.

    A `write_log` block gives one; do not construct it. Threads and forked children may write too.
    Each process has its own unfinished line, so the lines of two processes do not mix.

    :param run_id: The log's id, kept as the attribute `id`.
    :param producer: Stores the lines in the background.
    """

    def __init__(self, run_id: str, producer: Producer[dict[str, Any]]) -> None:
        self.id = run_id
        self._producer, self._relay = producer, ForkRelay(self._cut)
        self._cutters = defaultdict[int, LineCutter](
            lambda: LineCutter("stdout", "utf-8", self._add)
        )

    def writable(self) -> bool:
        """Return True: the file can be written, and not read."""
        return True

    def write(self, text: str) -> int:
        """Append text to the log, without waiting for the database.

        Each whole line is sent. An unfinished one waits for its newline or a `flush`.

        :param text: Any text, with any number of newlines.
        :return: The number of characters in `text`.
        :raises TypeError: If `text` is not a string.
        :raises ValueError: If the block has been left.
        :raises ArbiterError: If the background thread has failed to store earlier lines.
        """
        if is_storing():  # What a store logs would need another store, for ever.
            return len(text)
        if not isinstance(text, str):
            raise TypeError(f"a log takes str, not {type(text).__name__}")
        with suppress(BrokenPipeError):
            if not self.closed:
                self._relay.send((str(text), False))
                return len(text)
        raise ValueError("the log's block has been left")

    def flush(self) -> None:
        """Send the unfinished last line, if there is one, without waiting for it to be stored.

        :raises ArbiterError: If there is one, and the background thread has failed.
        """
        if not is_storing():
            with suppress(BrokenPipeError):
                self._relay.send(("", True))

    def close(self) -> None:
        """Send every process's unfinished line, and refuse more writes. The block calls this.

        :raises ArbiterError: If there is such a line, and the background thread has failed.
        """
        self._relay.close()
        try:
            if not self._relay.in_child():
                for cutter in list(self._cutters.values()):
                    cutter.feed_text("", final=True)
        finally:
            super().close()

    def _cut(self, pid: int, text_and_flush: tuple[str, bool]) -> None:
        self._cutters[pid].feed_text(*text_and_flush)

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
    """Give a `with` block a LogWriter, and call `end` with an exit code as the block ends.

    `store` appends lines and renews the lease, which is all that it does for an empty list.
    """
    producer, exit_code = Producer(store, lease_seconds / 5), 0
    log = LogWriter(run_id, producer)
    try:
        with log:
            yield log
    except BaseException as error:
        if log._relay.in_child():
            raise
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
        if not log._relay.in_child():  # Only the parent ends the log.
            producer.finish(lambda: end(exit_code))


def _describe(error: BaseException) -> str:
    if isinstance(error, Exception):
        return describe_failure(error)
    if stopped_by := _signal_behind(error):
        return f"the task was stopped by {stopped_by.name}"
    return f"the task was stopped: {type(error).__name__}"


def _signal_behind(error: BaseException) -> signal.Signals | None:
    """Return the signal that an exception stands for, if any.

    Celery turns a signal, as from `revoke` or a time limit, into `sys.exit(number - 256)`.
    """
    if isinstance(error, SystemExit) and isinstance(error.code, int):
        with suppress(ValueError):
            return signal.Signals(error.code + 256)
    return None
