"""One attempt at a run: calling its agent on a greenlet, a real thread or the asyncio loop."""

import asyncio
import inspect
import time
import weakref
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from arbiter import tracing
from arbiter.agents.agent import Agent, Controls, Finished, PrivateFailure, Run
from arbiter.concurrency import threads
from arbiter.concurrency.failures import log_failure
from arbiter.concurrency.primitives import new_flag
from arbiter.concurrency.tasks import interrupt, spawn
from arbiter.errors import AgentFailed, ArbiterError, StepFailed, Unavailable
from arbiter.formats.output import Event, as_event, describe_failure
from arbiter.runs.async_loop import async_loop
from arbiter.runs.checkpoints import BOUNDARIES, REWOUND
from arbiter.runs.coalesce import text_source
from arbiter.runs.endings import RETRY_SECONDS
from arbiter.runs.host_session import HostSession
from arbiter.runs.inputs import last_user_text
from arbiter.runs.journal import Journal
from arbiter.runs.plans import Ending
from arbiter.runs.steps import Steps, Unwind
from arbiter.runs.table import RunRow
from arbiter.runs.tools import Tools
from arbiter.runtime import Installation
from arbiter.store.events import NewEvent

_SURELY_SMALL = 2**16
_FAILED = "the agent failed"
_RESERVED = {*BOUNDARIES, REWOUND}


class Execution:
    """Calls a run's agent once, and hands what it does to a journal."""

    def __init__(
        self,
        installation: Installation,
        row: RunRow,
        agent: Agent,
        open_journal: Callable[[Callable[[], None]], Journal],
        on_exit: Callable[[], object],
    ) -> None:
        """`open_journal` is given the function to call once storing has ended."""
        self.ref, self.row, self.is_async = row.ref, row, agent.is_async
        self.begun = self.shielded = self.in_transaction = False
        #: Whether the agent's code is running. After a cancel, that is its `finally` blocks.
        self.in_agent = False
        #: The monotonic time since which it has waited for its input, or None once it has that.
        self.loading_since: float | None = time.monotonic()
        #: Roughly how many bytes its input takes.
        self.input_size = 0
        self._agent, self._on_exit = agent, on_exit
        self._installation, self._name = installation, row.agent
        # Weakly, as in `_running`: with no cycle, an ended run is no work for the collector.
        self.journal = open_journal(partial(_cancel_if_alive, weakref.ref(self)))
        self._on_greenlet = not (agent.is_async or agent.thread)
        self._cancelled = new_flag() if self._on_greenlet else threads.new_shared_flag()
        #: Set once the agent is being closed. A cancel on its way must not hit its `finally`.
        self._closing = False
        self._interrupt: Callable[[], object] = lambda: None
        self._ending = Ending("the agent exited")
        self._steps: Steps | None = None

    def begin(self) -> None:
        """Start the agent in the background."""
        self.begun = True
        try:
            task = spawn(self._start)
        except RuntimeError as error:
            self._fail_to_start(error)
            return
        if self._on_greenlet:
            self._interrupt = partial(interrupt, task, self._cancelled, self._may_interrupt)

    def cancel(self) -> None:
        """Stop the agent. Whoever calls this sees to it that the run ends or is released."""
        self.journal.stopped = True
        if not self._cancelled.is_set():
            self._cancelled.set()
            if not self.shielded:  # Otherwise its step unwinds it.
                self._interrupt()
            self._on_exit()
            self._interrupt = lambda: None  # Its task holds all that the agent had.

    def take(self, item: object) -> None:
        """Queue one item of the agent's output."""
        event: str | NewEvent | None
        if type(item) is str and 0 < len(item) < _SURELY_SMALL:
            event = item
        else:
            source = text_source(self._name)
            event = as_event(item, source, self._installation.to_json, "the agent yielded")
            if event and self._steps and event.type in _RESERVED:
                raise AgentFailed(f"the agent yielded {event.type}, which is the server's to send")
        if event and not (self._steps and self._steps.muted_until):
            self.journal.put(event)

    async def make_room(self) -> None:
        """Wait while the agent is too far ahead of the database."""
        while self.journal.full:
            if self.is_async:
                await asyncio.sleep(self.journal.pause())
            else:
                time.sleep(self.journal.pause())

    def emit(self, item: object) -> None:
        """Take an item, and for a plain agent wait as its `yield` would."""
        self.take(item)
        if not self.is_async:
            if type(item) is not str and self._must_store(item):
                self.journal.flush()
            while self.journal.full:
                time.sleep(self.journal.pause())

    def _must_store(self, item: Any) -> bool:
        """Whether an item is one by which a resumable agent knows that something is done."""
        if type(item) is str or not (self._agent.resumable and isinstance(item, Event)):
            return False
        chunk = item.data if item.type == "ui" and isinstance(item.data, dict) else {}
        return item.type != "reasoning" and not str(chunk.get("type")).endswith("-delta")

    def _may_interrupt(self) -> bool:
        return not (self._closing or self.shielded)

    def _start(self) -> None:
        try:
            while not self._cancelled.is_set():
                try:
                    run = self._make_run()
                except Unavailable:
                    self._cancelled.wait(RETRY_SECONDS)
                else:
                    return self._call(run)
        except Exception as error:  # Such as there being no thread to be had.
            self._fail_to_start(error)
        return None

    def _fail_to_start(self, error: Exception) -> None:
        log_failure("Starting an agent", error)
        self.journal.finish(Ending("the agent could not be started"))

    def _call(self, run: Run) -> None:
        if self._agent.is_async:
            async_loop().spawn(partial(self._run_async, run))
        elif self._agent.thread:
            threads.start_real_thread(partial(self._run, run))
        else:
            self._run(run)

    def _make_run(self) -> Run:
        past, ref, to_json = self.journal.load(), self.ref, self._installation.to_json
        controls, self.input_size, self.loading_since = Controls(self.emit), past.asked.size, None
        if self._agent.durable:
            self._steps = Steps(self, ref.name, past, to_json)
            controls = Controls(self.emit, self._steps, Tools(self._steps, self.take, to_json))
        return Run(
            last_user_text(past.asked.messages),
            ref.name,
            ref.tenant,
            self._cancelled,
            messages=past.asked.messages,
            data=past.asked.data,
            attempt=self.row.attempt,
            text=past.output[0],
            events=list(past.output[1]),
            _make_history=past.asked.history,
            _controls=controls,
        )

    def _run(self, run: Run) -> None:
        with self._running() as session:
            answer: Any = self._agent.function(run)
            items = iter([answer] if answer is None or isinstance(answer, str) else answer)
            try:
                while not self.journal.stopped:
                    self.emit(next(items))
                    session.release_connection()
            except StopIteration as end:
                self._complete(end.value.members if isinstance(end.value, Finished) else None)
            finally:
                self._closing = True
                if close := getattr(items, "close", None):
                    close()

    async def _run_async(self, run: Run) -> None:
        cancel = partial(self._cancel_task, asyncio.current_task())
        self._interrupt = partial(async_loop().call_soon, cancel)
        if self.journal.stopped:  # Too early to have used that.
            return
        with self._running(asyncio.get_running_loop()) as session:
            items = _async_items(self._agent.function(run))
            try:
                async for item in items:
                    self.take(item)
                    session.release_connection()
                    if self._must_store(item):
                        await asyncio.to_thread(self.journal.flush)
                    await self.make_room()
                    if self.journal.stopped:
                        break
                else:
                    self._complete(None)
            finally:
                self._closing = True
                if close := getattr(items, "aclose", None):
                    await close()

    def _complete(self, members: Mapping[str, Any] | None) -> None:
        self._ending = Ending(members=members)
        if missed := self._steps and self._steps.muted_until:
            error = f"the agent ended before its stored step {missed.name!r}; has its code changed?"
            self._ending = Ending(error, private=True)

    def _cancel_task(self, task: asyncio.Task[Any] | None) -> None:
        if task and self._may_interrupt():
            self._closing = True
            task.cancel()

    @contextmanager
    def _running(self, loop: asyncio.AbstractEventLoop | None = None) -> Iterator[HostSession]:
        """Give the agent an app context, and store the run's end however the block ends."""
        app, self.in_agent, weak = self._installation.app, True, weakref.ref(self)

        def in_step() -> bool:
            return bool((execution := weak()) and execution.in_transaction)

        try:
            with self._traced(), app.app_context():
                try:
                    self._session = HostSession(app, self._name, loop, in_step)
                    yield self._session
                except (Exception, SystemExit) as failure:
                    tracing.fail(type(failure).__name__)
                    self._ending = self._ending_for(failure)
                except (Unwind, BaseExceptionGroup):  # A task group wraps what passes through it.
                    pass
        finally:
            self.in_agent = False
            self.journal.finish(self._ending)

    @contextmanager
    def _traced(self) -> Iterator[None]:
        """Give the attempt a span, in the trace in which its run was started."""
        row = self.row
        ids: dict[str, Any] = {"tenant": row.tenant, "request_id": row.request_id}
        with (
            tracing.within(row.trace_context),
            tracing.span(f"attempt {row.agent}", "CONSUMER", attempt=row.attempt, **ids),
        ):
            try:
                yield
            finally:
                if self._steps and self._steps.paused_at:
                    tracing.annotate(outcome="paused", question=self._steps.paused_at)
                elif self.journal.stopped:
                    tracing.annotate(outcome="stopped")
                else:
                    tracing.annotate(outcome="failed" if self._ending.error else "completed")

    def release_connection(self) -> None:
        self._session.release_connection()

    def _ending_for(self, failure: BaseException) -> Ending:
        if isinstance(failure, StepFailed) and failure.public:
            return Ending(failure.error)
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


def _cancel_if_alive(reference: "weakref.ref[Execution]") -> None:
    if execution := reference():
        execution.cancel()


def _async_items(answer: Any) -> AsyncIterator[Any]:
    """Iterate over an async agent's output. One with no `yield` has what it returns."""

    async def returned() -> AsyncIterator[Any]:
        yield await answer

    return returned() if inspect.isawaitable(answer) else aiter(answer)
