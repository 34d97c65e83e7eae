"""Where one call of a host's goes: to its app's database, for one tenant."""

import json
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

from arbiter.access.keys import check_tenant
from arbiter.agents.registry import find_agent
from arbiter.formats.checks import NewEvent
from arbiter.host_sessions import AnySession, work_with, write_with
from arbiter.live import permits
from arbiter.postgres.database import Transaction
from arbiter.runs import table
from arbiter.runs.executor import Executor
from arbiter.runs.launcher import queue_run
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import CANCELED, run_ref
from arbiter.runs.questions import Questions
from arbiter.runs.records import Result, result_of
from arbiter.runtime import Installation, Runtime
from arbiter.store.append import Write
from arbiter.store.events import StoredEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Store
from arbiter.store.signals import Signal
from arbiter.store.streams import Stream, StreamRef
from arbiter.streams import lists
from arbiter.streams.reading import Start, read_timed
from arbiter.streams.redaction import redact
from arbiter.streams.snapshot import streams_in_snapshot
from arbiter.streams.viewers import all_viewers

T = TypeVar("T")


class Target:
    """Carries out a host's calls on its app's database, for one tenant.

    Only `start` begins background work, so a script or a task worker may use all the rest. An agent
    may call from a real thread, so the work is done on the runtime's own.
    """

    is_captured = False

    def __init__(self, installation: Installation, tenant: str) -> None:
        self.tenant, self.to_json = check_tenant(tenant), installation.to_json
        self._installation = installation

    def on_runtime(self, work: Callable[[Runtime], T]) -> T:
        """Do work that needs the database itself, on the runtime's own thread."""
        return self._call(work)

    def on_log(self, work: Callable[[Store], T]) -> T:
        return self._call(lambda runtime: work(runtime.log))

    def write(self, writes: Sequence[Write], session: AnySession | None = None) -> list[Any] | None:
        """Store writes, all or none, and return their answers. With a session, there are none."""
        if session is not None:
            self._write_with(session, writes)
            return None
        if len(writes) == 1:
            return [self.on_log(lambda log: log.append(writes[0]))]
        return self.on_log(lambda log: log.append_all(writes))

    def _write_with(self, session: AnySession, writes: Sequence[Write]) -> None:
        write_with(session, self._call(lambda runtime: runtime), writes)

    def find(self, ref: StreamRef) -> Stream:
        return self.on_log(lambda log: log.load(ref)[0].or_not_found())

    def result(self, stream: Stream) -> Result:
        return self.on_log(lambda log: result_of(stream, log.pages(stream.ref)))

    def read(self, ref: StreamRef, start: Start, limit: int) -> list[tuple[StoredEvent, int]]:
        return self.on_log(lambda log: read_timed(log, ref, start, limit)[0])

    def start(
        self,
        agent: str,
        input_json: str,
        queue: bool,
        session: AnySession | None,
        user_key: str | None,
    ) -> str:
        executor = self._call(lambda runtime: runtime.service(Executor))
        if session is None:
            start = partial(executor.start_run, self.tenant, agent, input_json, queue, user_key)
            return self._call(lambda _: start())
        find_agent(self._installation.agents, agent, self.tenant)
        ref, runs = run_ref(self.tenant), executor.runtime.service(Runs)

        def open_run(tx: Transaction) -> None:
            table.set_user(tx, queue_run(runs, tx, agent, ref, input_json).id, user_key)

        work_with(session, executor.runtime, open_run, ref.key)
        if not queue:
            self._call(lambda _: executor.take_part())
        return ref.name

    def answer(self, ref: StreamRef, name: str, value: str, session: AnySession | None) -> bool:
        questions = self._call(lambda runtime: runtime.service(Questions))
        if session is None:
            return self._call(lambda _: questions.answer(ref, name, value))
        return questions.answer_with(session, ref, name, value)

    def produce(self, ref: StreamRef, events: list[NewEvent], once: Idempotency | None) -> None:
        self._call(lambda runtime: runtime.service(Runs).produce(ref, events, once))

    def cancel(self, ref: StreamRef) -> None:
        self._call(lambda runtime: runtime.service(Runs).end(ref, CANCELED))

    def disconnect(self, reader: str, for_good: bool) -> None:
        key = permits.reader_key(self.tenant, reader)
        self._call(lambda runtime: permits.disconnect(runtime.db, key, for_good))

    def snapshot(
        self, session: AnySession, refs: list[StreamRef]
    ) -> AbstractContextManager[list[Stream]]:
        return streams_in_snapshot(session, self._call(lambda runtime: runtime), refs)

    def recall_list(self, reader: str, names: Sequence[str], earlier: str) -> Sequence[str] | None:
        """Note the names that a `reader_key` follows, and find an earlier list by its checksum."""
        return self._call(lambda runtime: lists.recall(runtime.db, reader, names, earlier))

    def signal(self, ref: StreamRef, event: NewEvent) -> None:
        self._call(lambda runtime: runtime.log.signal(Signal(ref.key, event.type, event.data)))

    def viewers(self, ref: StreamRef) -> list[Any]:
        listed = self._call(lambda runtime: all_viewers(runtime.db, ref.key))
        return list(json.loads(listed)["viewers"])

    def redact(self, ref: StreamRef, seqs: list[int]) -> None:
        self._call(lambda runtime: redact(runtime.log, ref, seqs))

    def _call(self, work: Callable[[Runtime], T]) -> T:
        def prepared() -> T:
            runtime.prepare()
            return work(runtime)

        runtime = self._installation.runtime
        return runtime.home.call(prepared)
