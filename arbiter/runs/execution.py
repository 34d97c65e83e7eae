"""One agent at work: a task that runs it, and a task that stores what it yields."""

import queue
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from arbiter import concurrency
from arbiter.agents.agent import Agent, Finished, Run
from arbiter.errors import AgentFailed, ArbiterError, Conflict, NotFound, Unavailable
from arbiter.jsontext import Convert
from arbiter.output import as_event, describe_failure
from arbiter.postgres.database import Transaction
from arbiter.runs.host_session import HostSession
from arbiter.runs.lifecycle import Runs, require_running, text_source
from arbiter.store.append import Change, Write
from arbiter.store.events import NewEvent
from arbiter.store.streams import Stream, StreamRef

#: How far an agent may run ahead of the database.
QUEUED_EVENTS = 256
QUEUED_CHARACTERS = 4 * 2**20
RETRY_SECONDS = 0.25


class _Returned(NamedTuple):
    error: str | None
    members: Mapping[str, Any] | None = None


class Execution:
    def __init__(self, runs: Runs, ref: StreamRef, name: str, agent: Agent, message: str) -> None:
        self.ref = ref
        self.begun = False
        self._runs, self._name, self._agent = runs, name, agent
        self._run = Run(message, ref.name, ref.tenant)
        self._yielded = concurrency.new_queue(QUEUED_EVENTS)
        self._yielded_size = self._stored_size = 0
        self._task: concurrency.Task | None = None

    def begin(self, last_seq: int, on_exit: Callable[[], object]) -> None:
        self.begun = True
        self._task = concurrency.spawn(self._run_agent)
        concurrency.spawn(self._store, last_seq, on_exit)

    def cancel(self) -> None:
        """Stop the agent. Whoever calls this sees to it that the run gets its `done`."""
        if not self._run.cancelled.is_set():
            self._run.cancelled.set()
            if self._task is not None:
                concurrency.interrupt(self._task)
            with suppress(queue.Full):
                self._yielded.put_nowait(_Returned(None))

    def _run_agent(self) -> None:
        error: str | None = "the agent exited"
        members = None
        try:
            installation = self._runs.runtime.installation
            with installation.app.app_context():
                session = HostSession(installation.app, self._name)
                answer = self._agent.function(self._run)
                members = self._collect(
                    iter([answer] if isinstance(answer, str) else answer),
                    session,
                    installation.to_json,
                )
            error = None
        except (AgentFailed, ArbiterError) as failure:
            error = str(failure)
        except (Exception, SystemExit) as failure:
            concurrency.log_failure(f"Agent {self._name!r}", failure)
            error = describe_failure(failure)
        finally:
            self._hand_over(_Returned(error, members))

    def _collect(
        self, items: Iterator[object], session: HostSession, to_json: Convert
    ) -> Mapping[str, Any] | None:
        """Hand over all that the agent yields. The result is what it adds to `done`."""
        source = text_source(self._name)
        try:
            while not self._run.cancelled.is_set():
                event = as_event(next(items), source, to_json, "the agent yielded")
                session.let_go()
                if event:
                    self._hand_over(event)
            return None
        except StopIteration as end:
            return end.value.members if isinstance(end.value, Finished) else None
        finally:
            if close := getattr(items, "close", None):
                close()

    def _hand_over(self, item: NewEvent | _Returned) -> bool:
        while not self._run.cancelled.is_set():
            if self._yielded_size - self._stored_size > QUEUED_CHARACTERS:
                self._run.cancelled.wait(0.01)
                continue
            with suppress(queue.Full):
                self._yielded.put(item, timeout=RETRY_SECONDS)
                self._yielded_size += len(item.data) if isinstance(item, NewEvent) else 0
                return True
        return False

    def _store(self, last_seq: int, on_exit: Callable[[], object]) -> None:
        try:
            while not self._run.cancelled.is_set():
                events = [self._yielded.get()]
                events += [self._yielded.get() for _ in range(self._yielded.qsize())]
                returns = [item for item in events if isinstance(item, _Returned)]
                if events := events[: len(events) - len(returns)]:
                    self._retry_while_unavailable(partial(self._append, events, last_seq))
                    last_seq += len(events)
                if returns:
                    error, members = returns[0]
                    self._retry_while_unavailable(
                        partial(self._runs.end, self.ref, error, members=members)
                    )
                    return
        except (Conflict, NotFound):
            pass  # Someone else has ended the run.
        finally:
            self.cancel()
            on_exit()

    def _append(self, events: list[NewEvent], last_seq: int) -> None:
        def plan(_tx: Transaction, stream: Stream) -> Change:
            # Nobody else writes here, so a later seq is an attempt whose answer was lost.
            stored = require_running(stream).last_seq > last_seq
            return Change(stream, () if stored else events)

        size = sum(len(event.data) for event in events)
        self._runs.runtime.log.append(Write(self.ref, plan, size=size))
        self._stored_size += size

    def _retry_while_unavailable(self, write: Callable[[], None]) -> None:
        """A run outlasts an outage of the database."""
        while not self._run.cancelled.is_set():
            with suppress(Unavailable):
                return write()
            self._run.cancelled.wait(RETRY_SECONDS)
        return None
