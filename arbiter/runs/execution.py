"""One attempt at a run: calling its agent on a greenlet, a real thread or the asyncio loop."""

import asyncio
import inspect
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from arbiter.agents.agent import Agent, Finished, PrivateFailure, Run
from arbiter.concurrency import threads
from arbiter.concurrency.failures import log_failure
from arbiter.concurrency.primitives import new_flag
from arbiter.concurrency.tasks import interrupt, spawn
from arbiter.errors import AgentFailed, ArbiterError, Unavailable
from arbiter.formats import jsontext
from arbiter.formats.output import as_event, describe_failure
from arbiter.runs.async_loop import async_loop
from arbiter.runs.host_session import HostSession
from arbiter.runs.inputs import last_user_text, load_input
from arbiter.runs.lifecycle import Runs
from arbiter.runs.output_buffer import RETRY_SECONDS, OutputBuffer
from arbiter.runs.plans import Ending, text_source
from arbiter.runs.records import stored_output
from arbiter.runs.table import RunRow
from arbiter.store.events import NewEvent
from arbiter.store.read import read_all
from arbiter.store.streams import Stream

_SURELY_SMALL = 2**16
_FAILED = "the agent failed"


class Execution:
    """Calls a run's agent once, and hands what it yields to an `OutputBuffer`."""

    def __init__(
        self, runs: Runs, claimed: Stream, row: RunRow, agent: Agent, on_exit: Callable[[], object]
    ) -> None:
        self.ref, self.row = claimed.ref, row
        self.begun = False
        #: Whether the agent's code is running. After a cancel, that is its `finally` blocks.
        self.in_agent = False
        self._runs, self._runtime = runs, runs.runtime
        self._agent, self._on_exit = agent, on_exit
        self._installation, self._name = runs.runtime.installation, row.agent
        self._output = OutputBuffer(runs, claimed, row.attempt, self.cancel)
        self._on_greenlet = not (agent.is_async or agent.thread)
        self._cancelled = new_flag() if self._on_greenlet else threads.new_shared_flag()
        #: Set once the agent is being closed. A cancel on its way must not hit its `finally`.
        self._closing = False
        self._interrupt: Callable[[], object] = lambda: None
        self._text_start = jsontext.dumps(text_source(self._name) | {"delta": ""})[:-3]
        self._ending = Ending("the agent exited")

    def begin(self, input_json: str | None = None) -> None:
        """Start the agent in the background. With no `input_json`, the stored input is read."""
        self.begun = True
        try:
            task = spawn(self._start, input_json)
        except RuntimeError as error:
            self._fail_to_start(error)
            return
        if self._on_greenlet:
            self._interrupt = partial(interrupt, task, self._cancelled, lambda: not self._closing)

    def cancel(self) -> None:
        """Stop the agent. Whoever calls this sees to it that the run ends or is released."""
        self._output.stopped = True
        if not self._cancelled.is_set():
            self._cancelled.set()
            self._interrupt()
            self._on_exit()

    def _start(self, input_json: str | None) -> None:
        try:
            while not self._cancelled.is_set():
                try:
                    run = self._make_run(input_json)
                except Unavailable:
                    self._cancelled.wait(RETRY_SECONDS)
                else:
                    return self._call(run)
        except Exception as error:  # Such as there being no thread to be had.
            self._fail_to_start(error)
        return None

    def _fail_to_start(self, error: Exception) -> None:
        log_failure("Starting an agent", error)
        self._output.finish(Ending("the agent could not be started"))

    def _call(self, run: Run) -> None:
        if self._agent.is_async:
            async_loop().spawn(partial(self._run_async, run))
        elif self._agent.thread:
            threads.start_real_thread(partial(self._run, run))
        else:
            self._run(run)

    def _make_run(self, input_json: str | None) -> Run:
        db, ref = self._runtime.db, self.ref
        asked = self._runs.load_input(
            ref.name, input_json or load_input(db, self.row.stream_id) or ""
        )
        text, events = stored_output(read_all(db, ref, 0) if self.row.attempt > 1 else ())
        return Run(
            last_user_text(asked.messages),
            ref.name,
            ref.tenant,
            self._cancelled,
            messages=asked.messages,
            data=asked.data,
            attempt=self.row.attempt,
            text=text,
            events=events,
            _make_history=asked.history,
        )

    def _run(self, run: Run) -> None:
        with self._running() as session:
            answer: Any = self._agent.function(run)
            items = iter([answer] if isinstance(answer, str) else answer)
            try:
                while not self._output.stopped:
                    self._take(next(items), session)
                    while self._output.full:
                        time.sleep(self._output.pause())
            except StopIteration as end:
                members = end.value.members if isinstance(end.value, Finished) else None
                self._ending = Ending(members=members)
            finally:
                self._closing = True
                if close := getattr(items, "close", None):
                    close()

    async def _run_async(self, run: Run) -> None:
        cancel = partial(self._cancel_task, asyncio.current_task())
        self._interrupt = partial(async_loop().call_soon, cancel)
        if self._output.stopped:  # Too early to have used that.
            return
        with self._running(asyncio.get_running_loop()) as session:
            items = _async_items(self._agent.function(run))
            try:
                async for item in items:
                    self._take(item, session)
                    while self._output.full:
                        await asyncio.sleep(self._output.pause())
                    if self._output.stopped:
                        break
                else:
                    self._ending = Ending()
            finally:
                self._closing = True
                if close := getattr(items, "aclose", None):
                    await close()

    def _cancel_task(self, task: asyncio.Task[Any] | None) -> None:
        if task and not self._closing:
            self._closing = True
            task.cancel()

    @contextmanager
    def _running(self, loop: asyncio.AbstractEventLoop | None = None) -> Iterator[HostSession]:
        """Give the agent an app context, and store the run's end however the block ends."""
        app, self.in_agent = self._installation.app, True
        try:
            with app.app_context():
                try:
                    yield HostSession(app, self._name, loop)
                except (Exception, SystemExit) as failure:
                    self._ending = self._ending_for(failure)
        finally:
            self.in_agent = False
            self._output.finish(self._ending)

    def _take(self, item: object, session: HostSession) -> None:
        event: NewEvent | None
        if type(item) is str and 0 < len(item) < _SURELY_SMALL:
            event = NewEvent("text", f"{self._text_start}{jsontext.dumps(item)}}}")
        else:
            source = text_source(self._name)
            event = as_event(item, source, self._installation.to_json, "the agent yielded")
        if event:
            self._output.put(event)
        session.release_connection()

    def _ending_for(self, failure: BaseException) -> Ending:
        if isinstance(failure, AgentFailed):
            return Ending(str(failure), private=isinstance(failure, PrivateFailure))
        handlers, logger = self._installation.error_handlers, self._installation.app.logger
        if not (handlers and isinstance(failure, Exception)):
            if not isinstance(failure, ArbiterError):
                who = f"In request {self.ref.name}, agent {self._name!r}"
                log_failure(who, failure)
            return Ending(describe_failure(failure), private=True)
        logger.error("Agent %r failed in request %s", self._name, self.ref.name, exc_info=failure)
        try:
            message = handlers[-1](failure)
        except Exception:
            logger.exception("The agent_errorhandler failed")
            message = None
        return (
            Ending(message)
            if isinstance(message, str) and message
            else Ending(_FAILED, private=True)
        )


def _async_items(answer: Any) -> AsyncIterator[Any]:
    """Iterate over an async agent's output. One with no `yield` has what it returns."""

    async def returned() -> AsyncIterator[Any]:
        yield await answer

    return returned() if inspect.isawaitable(answer) else aiter(answer)
