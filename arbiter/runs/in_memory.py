"""Runs with no database, for a host's tests. The agents, steps and plans are the real ones."""

import json
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from arbiter.agents.agent import Agent
from arbiter.errors import Conflict, NotFound
from arbiter.host_sessions import AnySession
from arbiter.postgres.database import Transaction
from arbiter.runs.checkpoints import (
    BOUNDARIES,
    Question,
    Step,
    answering,
    asking,
    check_answer,
)
from arbiter.runs.coalesce import text_event
from arbiter.runs.execution import Execution
from arbiter.runs.inputs import RunInput
from arbiter.runs.journal import Past
from arbiter.runs.plans import Ending, claiming, end_write, open_change, require_attempt
from arbiter.runs.table import RunRow
from arbiter.runtime import Installation
from arbiter.store.append import Change, Write
from arbiter.store.events import NewEvent
from arbiter.store.memory import MemoryLog
from arbiter.store.streams import Stream, StreamRef

#: How long a start or an answer waits for its run to end or pause. After that it goes on behind.
SETTLE_SECONDS = 5

_Edit = Callable[[Stream], tuple[Stream, Sequence[NewEvent]]]


class MemoryRun:
    """One run in memory, through all of its attempts."""

    def __init__(
        self,
        installation: Installation,
        log: MemoryLog,
        ref: StreamRef,
        agent: tuple[str, Agent],
        input_json: str,
        crash_after: str | bool,
    ) -> None:
        self.log, self.ref, self.input_json, self.crash_after = log, ref, input_json, crash_after
        self._installation, (self.name, self._agent) = installation, agent
        self.steps: dict[tuple[str, int], Step] = {}
        self.answers: dict[str, str | None] = {}
        self.settled = threading.Event()
        self._execution: Execution | None = None
        self._attempts = 0

    def start(self) -> None:
        self.log.create(self.ref, lambda _tx, stream: open_change(stream, self.name), None)
        self._go_on()

    def answer(self, name: str, value: str) -> None:
        self.answers[name] = value
        if self.edit(lambda stream: answering(stream, name, value)):
            self._go_on()

    def decides(self, name: str, value: str) -> bool:
        """Whether an answer would decide its question. It raises if it is not a fit one."""
        [stream] = self.log.load(self.ref)
        return name not in self.answers and bool(check_answer(stream, name, value))

    def stop(self) -> None:
        if self._execution:
            self._execution.cancel()

    def attempt(self) -> None:
        """Begin the next attempt."""
        self._attempts += 1
        rows = (row for page in self.log.pages(self.ref) for row in page)
        boundary = max(row.seq for row in rows if row.type in BOUNDARIES)
        self.edit(lambda s: claiming(s, self._attempts, boundary if self._agent.durable else None))
        row = RunRow(self.ref.tenant, self.ref.name, 0, self.name, 0, self._attempts)
        journal = partial(_MemoryJournal, self, self._attempts)
        self._execution = Execution(self._installation, row, self._agent, journal, lambda: None)
        self._execution.begin()

    def edit(self, change: _Edit) -> bool:
        """Change the run's stream, and say whether that has added an event."""

        def plan(_tx: Transaction, stream: Stream) -> Change:
            stream, events = change(stream)
            return Change(stream, events, bool(events))

        return bool(self.log.append(Write(self.ref, plan, True)))

    def _go_on(self) -> None:
        self.settled.clear()
        self.attempt()
        self.settled.wait(SETTLE_SECONDS)


class _MemoryJournal:
    """The `Journal` of one attempt in memory. Everything is stored at once."""

    full, unstored = False, 0

    def __init__(self, run: MemoryRun, attempt: int, on_over: Callable[[], None]) -> None:
        self._run, self._attempt, self._on_over, self.stopped = run, attempt, on_over, False

    def pause(self) -> float:
        return 0

    def load(self) -> Past:
        run, asked = self._run, json.loads(self._run.input_json)
        return Past(RunInput(**asked), ("", []), [*run.steps.values()], [*run.answers.items()])

    def put(self, item: str | NewEvent) -> None:
        event = text_event(self._run.name, item) if isinstance(item, str) else item
        self._edit(lambda stream: (stream, [event]))

    def flush(self) -> bool:
        return not self.stopped

    def check_session(self, session: AnySession) -> None:
        """Take a session on any database."""

    def record(self, step: Step, events: Sequence[NewEvent]) -> bool:
        if not self._edit(lambda stream: (stream, events)):
            return False
        self._run.steps[step[:2]] = step
        if step.position and self._run.crash_after in (True, step.name):
            self._on_over()
            self._run.attempt()
        return not self.stopped

    def record_with(
        self, session: AnySession, step: Step, events: Sequence[NewEvent], finishes: bool
    ) -> bool:
        if finishes or not self.stopped:
            session.commit()
        return self.record(step, events)

    def record_late(self, step: Step, result: NewEvent | None) -> None:
        """Keep nothing: only a cancel comes between a step and its record, and nothing follows."""

    def ask(self, step: Step, question: Question) -> str | None:
        if question.kind:
            self._run.answers.pop(question.name, None)
        self._run.steps[step[:2]], early = step, self._run.answers.get(question.name)
        if not self._edit(lambda stream: asking(stream, question, early)) or early is None:
            self._on_over()
            self._run.settled.set()
        return None if self.stopped else early

    def finish(self, ending: Ending) -> None:
        if not self.stopped:
            with suppress(Conflict):
                self._run.log.append(end_write(self._run.log, self._run.ref, ending))
            self._on_over()
            self._run.settled.set()

    def _edit(self, change: _Edit) -> bool:
        try:
            if not self.stopped:
                self._run.edit(lambda stream: change(require_attempt(stream, self._attempt)))
        except (Conflict, NotFound):
            self._on_over()
            self._run.settled.set()
        return not self.stopped
