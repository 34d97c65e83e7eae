"""`Arbiter.capture`: a host's calls go to streams in memory, and need no Postgres."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import Connection, event, exc
from sqlalchemy.orm import Session

from arbiter.agents.registry import find_agent
from arbiter.errors import SetupError
from arbiter.extension.target import T, Target
from arbiter.formats.checks import NewEvent
from arbiter.host_sessions import AnySession, check_session, connection_of
from arbiter.live.permits import reader_key
from arbiter.postgres.commit_hook import hold_until_commit, take_held
from arbiter.runs.checkpoints import check_answer
from arbiter.runs.in_memory import MemoryRun
from arbiter.runs.plans import CANCELED, end_write, producer_write, run_ref
from arbiter.runtime import Installation, Runtime
from arbiter.store.append import Write
from arbiter.store.events import StoredEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Store
from arbiter.store.memory import MemoryLog
from arbiter.store.streams import Stream, StreamRef
from arbiter.streams.lists import checksum
from arbiter.streams.redaction import check_redaction
from arbiter.streams.snapshot import IN_USE
from arbiter.streams.writes import KIND

#: What waits for a commit: some writes, or the start of a run, or an answer.
Held = Sequence[Write] | Callable[[], None]


@dataclass(frozen=True)
class Published:
    """An event that was published to a named stream inside `capture()`."""

    #: The name of the stream.
    stream: str
    type: str
    #: The event's data, as a reader would parse it.
    data: Any
    seq: int
    tenant: str


@dataclass(frozen=True)
class Signalled:
    """A signal that was sent inside `capture()`."""

    #: The name of the stream.
    stream: str
    type: str
    #: The signal's data, as a reader would parse it.
    data: Any
    tenant: str


@dataclass(frozen=True)
class Disconnected:
    """A call of `disconnect` inside `capture()`."""

    reader: str
    for_good: bool
    tenant: str


class Captured(list[Published]):
    """The events that were published inside `capture()`, with its signals and its disconnects."""

    def __init__(self) -> None:
        self.signals: list[Signalled] = []
        self.disconnects: list[Disconnected] = []


class CapturedLog(MemoryLog):
    """Streams in memory, with a list of the events that the named ones have got."""

    def __init__(self, crash_after: str | bool) -> None:
        super().__init__(self._note)
        self.crash_after = crash_after
        self.runs: dict[StreamRef, MemoryRun] = {}
        self.published = Captured()
        self.lists: dict[tuple[str, str], Sequence[str]] = {}
        self.refused_readers: set[str] = set()

    @contextmanager
    def at_commit(self, _connection: Connection, held: list[Held]) -> Iterator[None]:
        """Keep the writes that a host's connection holds, if its commit succeeds."""
        yield
        self.keep(held)

    def keep(self, held: list[Held]) -> None:
        self.append_all([write for some in held if not callable(some) for write in some])
        for work in held:
            if callable(work):
                work()

    def _note(self, ref: StreamRef, new: StoredEvent) -> None:
        if ref.kind == KIND:
            data = json.loads(new.data)
            self.published.append(Published(ref.name, new.type, data, new.seq, ref.tenant))


@contextmanager
def capturing(crash_after: str | bool) -> Iterator[CapturedLog]:
    """Make a log in memory that follows the commits of the host's sessions, for a block."""
    log = CapturedLog(crash_after)

    def committed(session: Session) -> None:
        """Keep the writes of a session inside a test's transaction, which never commits."""
        with suppress(exc.UnboundExecutionError):
            if not session.in_nested_transaction() and isinstance(
                bind := session.get_bind(), Connection
            ):
                log.keep(take_held(log.at_commit, bind))

    event.listen(Session, "after_commit", committed)
    try:
        yield log
    finally:
        event.remove(Session, "after_commit", committed)
        take_held(log.at_commit)
        for run in log.runs.values():
            run.stop()


class CapturedTarget(Target):
    """Sends a host's calls to a log in memory."""

    is_captured = True

    def __init__(self, installation: Installation, tenant: str, memory: CapturedLog) -> None:
        super().__init__(installation, tenant)
        self._memory = memory

    def on_runtime(self, work: Callable[[Runtime], T]) -> T:
        raise SetupError("chats are kept in Postgres, and cannot be used inside capture()")

    def on_log(self, work: Callable[[Store], T]) -> T:
        return work(self._memory)

    def _write_with(self, session: AnySession, writes: Sequence[Write]) -> None:
        self._keep(writes, session)

    def _keep(self, held: Held, session: AnySession | None) -> None:
        if session is None:
            self._memory.keep([held])
        else:
            hold_until_commit(connection_of(session), self._memory.at_commit, held)

    def start(
        self,
        agent: str,
        input_json: str,
        queue: bool,
        session: AnySession | None,
        user_key: str | None,
    ) -> str:
        memory, ref = self._memory, run_ref(self.tenant)
        found = agent, find_agent(self._installation.agents, agent, self.tenant)
        run = MemoryRun(self._installation, memory, ref, found, input_json, memory.crash_after)
        memory.runs[ref] = run
        self._keep(run.start, session)
        return ref.name

    def answer(self, ref: StreamRef, name: str, value: str, session: AnySession | None) -> bool:
        if ref not in self._memory.runs:
            check_answer(self.find(ref), name, value)
        if decides := (run := self._memory.runs[ref]).decides(name, value):
            self._keep(partial(run.answer, name, value), session)
        return decides

    def produce(self, ref: StreamRef, events: list[NewEvent], once: Idempotency | None) -> None:
        self._memory.append(producer_write(self._memory, ref, events, once))

    def cancel(self, ref: StreamRef) -> None:
        self._memory.append(end_write(self._memory, ref, CANCELED))
        if run := self._memory.runs.get(ref):
            run.stop()

    def disconnect(self, reader: str, for_good: bool) -> None:
        """Record a disconnect, and refuse the reader if asked. Its responses have ended already."""
        key = reader_key(self.tenant, reader)
        self._memory.published.disconnects.append(Disconnected(reader, for_good, self.tenant))
        if for_good:
            self._memory.refused_readers.add(key)

    def snapshot(
        self, session: AnySession, refs: list[StreamRef]
    ) -> AbstractContextManager[list[Stream]]:
        check_session(session)
        # Only this much, since a test's fixture may well have a transaction of its own open.
        if not isinstance(session, Connection) and (
            session.new or session.dirty or session.deleted
        ):
            raise SetupError(IN_USE)
        return nullcontext(self._memory.load(*refs))

    def recall_list(self, reader: str, names: Sequence[str], earlier: str) -> Sequence[str] | None:
        self._memory.lists[reader, checksum(names)] = names
        return self._memory.lists.get((reader, earlier))

    def signal(self, ref: StreamRef, event: NewEvent) -> None:
        signal = Signalled(ref.name, event.type, json.loads(event.data), ref.tenant)
        self._memory.published.signals.append(signal)

    def viewers(self, ref: StreamRef) -> list[Any]:
        return []  # No captured response stays open.

    def redact(self, ref: StreamRef, seqs: list[int]) -> None:
        check_redaction(self._memory.load(ref)[0], seqs)
        self._memory.redact(ref, set(seqs))
