"""What one attempt at a run reads and stores: its input, output, steps and questions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

from sqlalchemy import exc

from arbiter.errors import Conflict, NotFound, SetupError, Unavailable
from arbiter.formats.output import Event
from arbiter.host_sessions import AnySession, connection_to_ours
from arbiter.postgres.database import Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.runs import table
from arbiter.runs.checkpoints import STARTED, Question, Step, asking, waiting_of
from arbiter.runs.inputs import RunInput, load_input
from arbiter.runs.lifecycle import Runs
from arbiter.runs.output_buffer import OutputBuffer
from arbiter.runs.plans import Ending, is_held_by, require_attempt
from arbiter.runs.records import stored_output
from arbiter.runs.table import RunRow
from arbiter.runtime import PATIENCE_SECONDS
from arbiter.store.append import Change, Rows, Write
from arbiter.store.events import NewEvent, Page
from arbiter.store.fast_append import append_with_rows
from arbiter.store.host_transaction import append_at_commit
from arbiter.store.read import read_all
from arbiter.store.retrying import retried
from arbiter.store.streams import Stream

#: A step with a longer result is stored by its plan, since the fast path copies it once more.
FAST_RESULT_CHARACTERS = 2**14

_REPLACE = """ON CONFLICT (stream_id, name, occurrence) DO UPDATE
              SET position = excluded.position, state = excluded.state, result = excluded.result"""
_APPEND_AND_SAVE = append_with_rows("run_steps", _REPLACE)
_SAVE = Prepared(
    "save_step",
    f"""INSERT INTO arbiter.run_steps VALUES (%(id)s, %(name)s, %(occurrence)s, %(position)s,
                                              %(state)s, %(result)s) {_REPLACE}""",
)
_SAVE_LATE = f"""
UPDATE arbiter.run_steps SET state = %(state)s, result = %(result)s
WHERE stream_id = %(id)s AND name = %(name)s AND occurrence = %(occurrence)s AND state = '{STARTED}'
"""
_STEPS = f"SELECT {', '.join(Step._fields)} FROM arbiter.run_steps WHERE stream_id = %s"
_ANSWERS = "SELECT name, value FROM arbiter.run_answers WHERE stream_id = %s"
_DROP_ANSWER = "DELETE FROM arbiter.run_answers WHERE stream_id = %s AND name = %s"


class Past(NamedTuple):
    """What an attempt begins with."""

    asked: RunInput
    #: For a resumable agent, what earlier attempts have sent.
    output: tuple[str, list[Event]] = ("", [])
    steps: Sequence[Step] = ()
    #: Each question's name, and its answer as JSON, or None if it has expired.
    answers: Sequence[tuple[str, str | None]] = ()


class Journal(Protocol):
    """Where an attempt keeps what it does. A method's bool says whether that was stored."""

    #: Whether the attempt is over, so that nothing more of it is stored.
    stopped: bool

    @property
    def unstored(self) -> int: ...

    @property
    def full(self) -> bool: ...

    def pause(self) -> float: ...

    def load(self) -> Past: ...

    def put(self, item: str | NewEvent) -> None:
        """Queue an event, or a text delta."""

    def flush(self) -> bool: ...

    def check_session(self, session: AnySession) -> None:
        """Raise SetupError unless a step can commit with this session."""

    def record(self, step: Step, events: Sequence[NewEvent]) -> bool:
        """Store a step, with its events and all that is queued."""

    def record_with(
        self, session: AnySession, step: Step, events: Sequence[NewEvent], finishes: bool
    ) -> bool:
        """Store a step by committing a host's session. A sure failure of that is raised.

        One that `finishes` commits after a cancel too, and its outcome is then stored late.
        """

    def record_late(self, step: Step, result: NewEvent | None) -> None:
        """Store the outcome of a step that was started, and has outlasted its attempt."""

    def ask(self, step: Step, question: Question) -> str | None:
        """Store a question, and return any early answer. Without one, the attempt is over."""

    def finish(self, ending: Ending) -> None: ...


class PostgresJournal(OutputBuffer):
    """The journal of a run that this process has claimed."""

    def __init__(
        self,
        runs: Runs,
        claimed: Page,
        row: RunRow,
        input_json: str | None,
        on_over: Callable[[], None],
    ) -> None:
        """With no `input_json`, the stored input is read."""
        super().__init__(runs, claimed, row, on_over)
        self._input_json, self._runtime = input_json, runs.runtime

    def load(self) -> Past:
        db, row = self._runtime.db, self._row
        input_json = self._input_json or load_input(db, row.stream_id) or ""
        past, self._input_json = Past(self._runs.load_input(row.request_id, input_json)), None
        if row.attempt == 1:
            return past
        if row.mode != table.DURABLE:
            return past._replace(output=stored_output(read_all(db, row.ref, 0)))
        steps = [Step(*each) for each in db.query(_STEPS, [row.stream_id])]
        return past._replace(steps=steps, answers=db.query(_ANSWERS, [row.stream_id]))

    def check_session(self, session: AnySession) -> None:
        runtime = self._runtime
        with suppress(Unavailable, exc.OperationalError, exc.InterfaceError):
            connection_to_ours(session, runtime)
            return
        # A run outlasts an outage. But if only the host cannot connect, no later attempt could.
        try:
            runtime.home.call(partial(runtime.db.query, "SELECT 1"))
        except Unavailable:
            self._give_up()
            raise
        session.rollback()
        connection_to_ours(session, runtime)

    def record(self, step: Step, events: Sequence[NewEvent]) -> bool:
        rows = None
        if not self._row.crashes and len(step.result) <= FAST_RESULT_CHARACTERS:
            rows = Rows(_APPEND_AND_SAVE, [step._asdict() | {"stream_id": self._row.stream_id}])
        return self.flush(events, partial(self._save, step), rows)

    def record_with(
        self, session: AnySession, step: Step, events: Sequence[NewEvent], finishes: bool
    ) -> bool:
        found: list[Stream] = []

        def plan(tx: Transaction, stream: Stream) -> Change:
            found.append(stream)
            if finishes and stream.present and stream.closed:  # Its effect has happened.
                tx.defer(_SAVE_LATE, step._asdict() | {"id": stream.id})
                return Change(stream)
            require_attempt(stream, self._attempt)
            self._save(step, tx)
            return Change(stream, events)

        failure: Exception | None = None
        with self.stepping_aside() as stored:
            try:
                connection = connection_to_ours(session, self._runtime)
                append_at_commit(connection, [Write(self._row.ref, plan)], self._runtime.log)
                session.commit()
            except Exception as error:
                failure = error
            is_lost = bool(found) and not is_held_by(found[0], self._attempt)
            if is_lost or _may_pass(failure):
                self._give_up()
            elif failure is None and found:
                stored += events
        if is_lost and failure is None:
            self.record_late(step, next((e for e in events if e.type == "tool_result"), None))
        if not (stored or self.stopped):
            raise failure or SetupError("a statement of its transaction has failed")
        return bool(stored)

    def record_late(self, step: Step, result: NewEvent | None) -> None:
        def store(_once: object) -> None:
            with self._runtime.db.transaction() as tx:
                for hook in self._runs.on_late_result:
                    if result:
                        hook(tx, self._row.ref, result)
                tx.defer(_SAVE_LATE, step._asdict() | {"id": self._row.stream_id})

        with suppress(Unavailable):
            self._runtime.home.call(partial(retried, store, PATIENCE_SECONDS))

    def ask(self, step: Step, question: Question) -> str | None:
        def plan(tx: Transaction, stream: Stream) -> Change:
            require_attempt(stream, self._attempt)
            self._save(step, tx)
            key = [stream.id, question.name]
            if question.kind:  # Nobody could have known what they were answering.
                tx.defer(_DROP_ANSWER, key)
            early = next((row[1] for row in tx.query(f"{_ANSWERS} AND name = %s", key)), None)
            stream, events = asking(stream, question, early)
            if early is None:
                table.mark_paused(tx, stream.id, waiting_of(stream)["due"])
            return Change(stream, events, (early, events))

        early = None
        with self.stepping_aside() as stored:
            if not self.stopped:
                with suppress(Conflict, NotFound, Unavailable):
                    commit = partial(self._runs.commit, Write(self._row.ref, plan))
                    [(early, events)] = self._runtime.home.call(commit)
                    stored += events
            if early is None:
                self._give_up()
        return early

    def _save(self, step: Step, tx: Transaction) -> None:
        tx.defer(_SAVE, step._asdict() | {"id": self._row.stream_id})
        if self._row.crashes and step.position:
            table.forgive_crashes(tx, self._row.stream_id)

    def _give_up(self) -> None:
        """End the attempt. If the run is still ours, the executor queues it for another."""
        self.stopped = True
        self._runtime.home.call(self._on_over)


def _may_pass(failure: Exception | None) -> bool:
    """Whether a commit has met an outage, so that only another attempt can tell what is stored."""
    is_cut = isinstance(failure, exc.DBAPIError) and failure.connection_invalidated
    return is_cut or isinstance(failure, Unavailable)
