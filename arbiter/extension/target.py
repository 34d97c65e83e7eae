"""Where one call of a host's goes: to its app's database, for one tenant."""

from collections.abc import Iterable, Sequence
from typing import Any

from arbiter.access.keys import check_tenant
from arbiter.api.streams.following import Start, read_timed
from arbiter.checks import NewEvent
from arbiter.extension.sessions import AnySession, write_with
from arbiter.runs.executor import Executor
from arbiter.runs.lifecycle import Runs
from arbiter.runtime import Installation, Runtime
from arbiter.store.append import Write
from arbiter.store.events import Page, StoredEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Writable
from arbiter.store.read import read_all
from arbiter.store.streams import Stream, StreamRef, find_stream
from arbiter.web import named_readers


class Target:
    """None of this starts background work, so a script or a task worker may use all of it."""

    def __init__(self, installation: Installation, tenant: str) -> None:
        self.tenant, self.to_json = check_tenant(tenant), installation.to_json
        self._installation = installation

    @property
    def runtime(self) -> Runtime:
        runtime = self._installation.runtime
        runtime.prepare()
        return runtime

    @property
    def log(self) -> Writable:
        return self.runtime.log

    def write(self, writes: Sequence[Write], session: AnySession | None = None) -> list[Any] | None:
        """All or none. With a session there are no answers yet."""
        if session is None:
            return [self.log.append(writes[0])] if len(writes) == 1 else self.log.append_all(writes)
        self._write_with(session, writes)
        return None

    def _write_with(self, session: AnySession, writes: Sequence[Write]) -> None:
        write_with(session, self.runtime, writes)

    def find(self, ref: StreamRef) -> Stream:
        return find_stream(self.runtime.db, ref)

    def pages(self, ref: StreamRef) -> Iterable[Page]:
        return read_all(self.runtime.db, ref, 0)

    def read(self, ref: StreamRef, start: Start, limit: int) -> list[tuple[StoredEvent, int]]:
        return read_timed(self.runtime.db, ref, start, limit)[0]

    def produce(self, ref: StreamRef, events: list[NewEvent], once: Idempotency | None) -> None:
        self.runtime.service(Runs).produce(ref, events, once)

    def cancel(self, ref: StreamRef) -> None:
        self.runtime.service(Executor).cancel(ref)

    def disconnect(self, key: str) -> None:
        named_readers.disconnect(self.runtime.db, key)
