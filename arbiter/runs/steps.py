"""A durable agent's steps, questions and tool calls: stored at first, and replayed ever after.

They are coroutines, for plain and async agents alike. For a plain one they never suspend.
"""

import asyncio
import hashlib
import inspect
import json
import math
import threading
from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from datetime import timedelta
from functools import partial
from typing import Any, Protocol, TypeVar

from sqlalchemy import Connection, event
from sqlalchemy.orm import scoped_session

from arbiter import tracing
from arbiter.concurrency.failures import log_failure
from arbiter.errors import (
    AgentFailed,
    Invalid,
    SetupError,
    StepFailed,
    StepInDoubt,
    TooLarge,
    Unanswered,
)
from arbiter.formats.checks import payload
from arbiter.formats.jsontext import Convert, to_python
from arbiter.formats.output import describe_failure
from arbiter.host_sessions import AnySession
from arbiter.runs import checkpoints
from arbiter.runs.checkpoints import (
    DONE,
    FAILED,
    IN_DOUBT,
    Question,
    Step,
    check_name,
    server_event,
)
from arbiter.runs.journal import Journal, Past
from arbiter.store.events import NewEvent

T = TypeVar("T")
#: Makes the event that is to be stored with a step's outcome.
Report = Callable[[Step], NewEvent]

MAX_TIMEOUT_DAYS = 36_500

_inside: ContextVar["Steps | None"] = ContextVar("inside_a_step", default=None)


class Unwind(BaseException):
    """Ends an attempt that is paused, cancelled or handed over. An agent must let it pass."""


class Attempt(Protocol):
    """What steps need of the attempt that they are a part of."""

    journal: Journal
    is_async: bool
    #: While this is set, a cancel does not interrupt the agent.
    shielded: bool
    #: While this is set, nothing of ours commits the host's session.
    in_transaction: bool

    def take(self, item: object) -> None: ...

    async def make_room(self) -> None: ...

    def release_connection(self) -> None: ...


class Steps:
    """One attempt's way through its run's checkpoints."""

    def __init__(
        self, attempt: Attempt, request_id: str, past: Past, to_json: Convert | None
    ) -> None:
        self._attempt, self._journal, self._to_json = attempt, attempt.journal, to_json
        self._request_id, self._answers = request_id, dict(past.answers)
        self._stored = {step[:2]: step for step in past.steps}
        self._position = max((step.position for step in past.steps), default=0)
        #: The last stored checkpoint, until it is passed. Meanwhile output is muted.
        self.muted_until = next((s for s in past.steps if s.position == self._position > 0), None)
        self.step_id: str | None = None
        #: The name of the question at which the attempt has ended, if it has.
        self.paused_at: str | None = None
        self._calls: Counter[str] = Counter()
        self._asked: set[str] = set()
        self._lock: Any = asyncio.Lock() if attempt.is_async else threading.Lock()

    def run(self, call: Coroutine[Any, Any, T]) -> Any:
        """Give an async agent one of the coroutines here, and a plain one its result."""
        if self._attempt.is_async:
            return call
        try:
            call.send(None)
        except StopIteration as end:
            return end.value
        raise SetupError("only an async agent can await")

    @asynccontextmanager
    async def in_turn(self, what: str) -> AsyncIterator[None]:
        """Wait until the calls that came earlier are over."""
        if _inside.get() is self:
            raise SetupError(f"{what} cannot be called inside a step")
        async with self._lock if self._attempt.is_async else nullcontext():
            with nullcontext() if self._attempt.is_async else self._lock:
                if self._journal.stopped:
                    raise Unwind
                yield

    async def step(
        self,
        name: str,
        function: Callable[..., Any],
        args: Sequence[Any],
        once: bool,
        session: AnySession | None,
    ) -> Any:
        if not callable(function):
            raise Invalid("function", "must be a function to call, not the result of calling it")
        async with self.in_turn("run.step"):
            step = await self.take_step(name, partial(function, *args), once, session)
        return outcome_of(step)

    async def ask(self, name: str, data: Any, timeout: timedelta | float | None) -> Any:
        async with self.in_turn("run.ask"):
            return (await self.put_question(name, data, _milliseconds(timeout)))[1]

    def key(self, *parts: object) -> str:
        """Make a key that is the same in each attempt, and unlike that of any other run."""
        return hashlib.sha256(json.dumps([self._request_id, *parts]).encode()).hexdigest()[:32]

    def check_session(self, session: AnySession | None) -> None:
        if session is not None:
            self._journal.check_session(session)

    def expect(self, name: str, occurrence: int | None = None) -> None:
        """Unmute, unless this checkpoint is stored. By default it is the name's next step."""
        key = name, self._calls[name] + 1 if occurrence is None else occurrence
        if not self._stored.get(key, Step(*key)).position:
            self.muted_until = None

    async def take_step(
        self,
        name: str,
        function: Callable[[], Any],
        once: bool,
        session: AnySession | None,
        report: Report | None = None,
        finishes: bool = False,
    ) -> Step:
        """Return a step's stored outcome. If it has none, call its function and store that.

        One that `finishes`, or runs `once`, is not interrupted, and may outlast its attempt.
        """
        self.expect(check_name(name))
        self._calls[name] += 1
        key = name, self._calls[name]
        if (step := self._stored.pop(key, None)) and step.position:
            return await self._passed(step)
        if step:  # An earlier attempt has started it, and may have stored its outcome too late.
            step = step._replace(state=IN_DOUBT) if step.state == checkpoints.STARTED else step
            return await self._record(step, report, None, False)
        if session is not None:  # Under a stricter isolation, a later write would fail its commit.
            await self._blocking(self._journal.flush)
        self.check_session(session)
        finishes = finishes or once
        with (
            tracing.span(f"step {name}", occurrence=key[1]),
            self._shielded() if finishes else nullcontext(),
        ):
            if once and not await self._blocking(self._journal.record, Step(*key), ()):
                raise Unwind
            step = await self._call(Step(*key), function, session)
            return await self._record(
                step, report, session if step.state == DONE else None, finishes
            )

    async def put_question(
        self, name: str, data: Any, timeout_ms: int | None, kind: str | None = None
    ) -> tuple[Any, Any]:
        """Return a question's data as it was first asked, and its answer. Without one, unwind."""
        self.expect(check_name(name), 0)
        if name in self._asked:
            raise SetupError(f"the question {name!r} has been asked before in this run")
        if step := self._stored.pop((name, 0), None):
            answer = self._answers.pop((await self._passed(step)).name)
        else:
            if (
                len(text := payload(data, "data", self._to_json))
                > checkpoints.MAX_QUESTION_CHARACTERS
            ):
                raise TooLarge("data", "is larger than the 1 MiB that a question may be")
            self._position += 1
            step = Step(name, 0, self._position, checkpoints.QUESTION, text)
            with self._shielded():
                question = Question(name, text, timeout_ms, kind)
                if (answer := await self._blocking(self._journal.ask, step, question)) is None:
                    self.paused_at = name
                    raise Unwind
        self._asked.add(name)
        if answer is None:
            raise Unanswered(f"the question {name!r} has had no answer in time")
        return json.loads(step.result), to_python(answer)

    async def _passed(self, step: Step) -> Step:
        if self._attempt.is_async:  # Other branches queue meanwhile, as they did the first time.
            await asyncio.sleep(0)
        if step is self.muted_until:
            self.muted_until = None
        return step

    async def _call(
        self, step: Step, function: Callable[[], Any], session: AnySession | None
    ) -> Step:
        entered, self.step_id = _inside.set(self), self.key(*step[:2])
        try:
            with nullcontext() if session is None else self._kept_open(session):
                result = payload(await self._result_of(function()), "its result", self._to_json)
            return step._replace(state=DONE, result=result)
        except Exception as error:
            return self._failed(step, error, session)
        except BaseException:  # It is interrupted, and its locks must not outlast it.
            if session is not None:
                with suppress(Exception):
                    session.rollback()
            raise
        finally:
            self.step_id = None
            _inside.reset(entered)

    async def _result_of(self, made: Any) -> Any:
        """Await what a step's function has returned, or send what it generates."""
        is_async = inspect.isawaitable(made) or inspect.isasyncgen(made)
        if is_async and not self._attempt.is_async:
            getattr(made, "close", lambda: None)()
            raise SetupError("its function is async, and so the agent must be")
        if inspect.isawaitable(made):
            return await made
        if not (is_async or inspect.isgenerator(made)):
            return made
        text, result = [], None
        try:
            while not (self._journal.stopped and not self._attempt.shielded):
                self._attempt.take(item := await anext(made) if is_async else next(made))
                self._attempt.release_connection()
                text += [item] if isinstance(item, str) else []
                await self._attempt.make_room()
            raise Unwind
        except (StopIteration, StopAsyncIteration) as end:
            result = getattr(end, "value", None)
        finally:
            await made.aclose() if is_async else made.close()
        return "".join(text) if result is None else result

    def _failed(self, step: Step, error: Exception, session: AnySession | None) -> Step:
        tracing.fail(type(error).__name__)
        if session is not None:
            session.rollback()
        if not (public := isinstance(error, AgentFailed)):
            log_failure(f"In request {self._request_id}, step {step.name!r}", error)
        return step._replace(state=FAILED, result=json.dumps([describe_failure(error), public]))

    async def _record(
        self, step: Step, report: Report | None, session: AnySession | None, finishes: bool
    ) -> Step:
        step = step._replace(position=self._position + 1)
        reported = report(step) if report else None
        events = [*filter(None, [reported]), server_event(checkpoints.STEP, {"name": step.name})]
        if session is None:
            stored = await self._blocking(self._journal.record, step, events)
        else:
            try:
                with self._shielded():
                    stored = self._journal.record_with(session, step, events, finishes)
            except Exception as error:
                return await self._record(
                    self._failed(step, error, session), report, None, finishes
                )
        if not stored:
            if finishes and session is None:  # With one, its commit has seen to that.
                await self._blocking(self._journal.record_late, step, reported)
            raise Unwind
        self._position += 1
        self._attempt.release_connection()
        return step

    async def _blocking(self, function: Callable[..., T], *args: Any) -> T:
        return (
            await asyncio.to_thread(function, *args) if self._attempt.is_async else function(*args)
        )

    @contextmanager
    def _shielded(self) -> Iterator[None]:
        before, self._attempt.shielded = self._attempt.shielded, True
        try:
            yield
        finally:
            self._attempt.shielded = before

    @contextmanager
    def _kept_open(self, session: AnySession) -> Iterator[None]:
        """Refuse a commit of the step's session, which must wait for the step's result."""
        own: Any = session() if isinstance(session, scoped_session) else session
        is_connection, tried = isinstance(own, Connection), []

        def refuse(_: object) -> None:
            if is_connection or not own.in_nested_transaction():
                tried.append(SetupError("a step with session= must not commit; run.step does that"))
                if is_connection:  # SQLAlchemy now takes its transaction to be over.
                    own.connection.rollback()
                raise tried[0]

        event.listen(own, name := "commit" if is_connection else "before_commit", refuse)
        self._attempt.in_transaction = True
        try:
            yield
        finally:
            self._attempt.in_transaction = False
            event.remove(own, name, refuse)
        if tried:
            raise tried[0]


def outcome_of(step: Step) -> Any:
    """Return a stored step's result, or raise what became of it."""
    if step.state == FAILED:
        raise StepFailed(step.name, *json.loads(step.result))
    if step.state == IN_DOUBT:
        raise StepInDoubt(
            f"step {step.name!r} lost its worker. It may have run, and is not run again."
        )
    return json.loads(step.result)


def _milliseconds(timeout: timedelta | float | None) -> int | None:
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    if seconds is None:
        return None
    if not isinstance(seconds, int | float) or not 0 <= seconds <= MAX_TIMEOUT_DAYS * 86400:
        raise Invalid("timeout", "must be a timedelta or a number of seconds, from 0 to 100 years")
    return math.ceil(seconds * 1000)
