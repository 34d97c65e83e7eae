"""The agent runs that this worker executes, kept in step with what the database says it owns."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from arbiter import concurrency
from arbiter.agents.agent import Agent
from arbiter.agents.registry import find_agent
from arbiter.errors import Conflict, Invalid, NotFound, OverLimit, Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runs.execution import Execution
from arbiter.runs.lifecycle import INTERRUPTED, KIND, Runs, opening, run_ref
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Write
from arbiter.store.idempotency import Idempotency, create_once
from arbiter.store.leases import owned_streams
from arbiter.store.streams import StreamRef

#: Takes a tenant, an agent's name, the agent and a message, and returns the request's id.
Launch = Callable[[str, str, Agent, str], str]


class Executor(Service):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs = runtime.service(Runs)
        self._lock = concurrency.new_lock()
        self._executions: dict[StreamRef, Execution] = {}
        self._reconciled_at = 0.0

    def gauges(self) -> dict[str, int]:
        return {"agent_runs": len(self._executions)}

    @property
    def room(self) -> int:
        return self.runtime.settings.max_agent_runs - len(self._executions)

    def start(self) -> None:
        self.runtime.jobs.every(0.25, self._reconcile)

    def stop(self, until: float) -> None:
        while self._executions and time.monotonic() < until:
            time.sleep(0.05)
        left = list(self._executions.values())
        for execution in left:
            execution.cancel()
        for execution in left:
            self._interrupt(execution.ref)

    def orchestrate(
        self,
        tenant: str,
        name: str,
        message: str,
        once: Idempotency | None = None,
        resuming: bool = False,
    ) -> tuple[str, bool]:
        """Start a run. Returns its id, and whether it is new or one that `once` began before."""
        agent = find_agent(self.runtime.installation.agents, name, tenant)

        def create() -> str:
            if resuming:  # The cursor is of another run, and would hide the start of this one.
                raise Invalid("Last-Event-ID", "resumes a run only with its Idempotency-Key")
            return launch(tenant, name, agent, message)

        with self.launching() as (tx, launch):
            request_id = create_once(tx, once, create)
            return request_id, bool(tx.after_commit)

    @contextmanager
    def launching(self) -> Iterator[tuple[Transaction, Launch]]:
        """A transaction in which to open runs. Their agents begin if, and after, it commits."""
        opened: list[Execution] = []
        worker_id = self.runtime.lease.fresh_id()  # It may renew, so not while rows are locked.
        try:
            with self.runtime.db.transaction() as tx:
                yield tx, partial(self._launch, tx, worker_id, opened)
        finally:
            for execution in opened:
                if not execution.begun:
                    del self._executions[execution.ref]

    def cancel(self, ref: StreamRef) -> None:
        """End a run of any worker's. Its own finds out when it next writes or reconciles."""
        self._runs.end(ref, "canceled", state="canceled")
        if execution := self._executions.get(ref):
            execution.cancel()

    def _launch(
        self,
        tx: Transaction,
        worker_id: str,
        opened: list[Execution],
        tenant: str,
        name: str,
        agent: Agent,
        message: str,
    ) -> str:
        ref = run_ref(tenant)
        if self.runtime.ticker.draining:
            raise Unavailable("the server is shutting down; try again shortly")
        with self._lock:
            if self.room <= 0:
                raise OverLimit("this worker runs as many agents as it may; try again shortly")
            execution = self._executions[ref] = Execution(self._runs, ref, name, agent, message)
        opened.append(execution)
        plan = partial(opening, name, worker_id, None)
        [request] = self.runtime.log.append_in(tx, Write(ref, plan, create=True))
        forget = partial(self._executions.pop, ref)
        tx.after_commit.append(partial(execution.begin, request["last_seq"], forget))
        return ref.name

    def _reconcile(self) -> None:
        """Stop the agents of runs that ended elsewhere, and end the runs that have no agent.

        The second kind is left by a commit that succeeded while its answer was lost.
        """
        if not self._executions and time.monotonic() - self._reconciled_at < 2:
            return
        self._reconciled_at = time.monotonic()
        begun = [execution for execution in list(self._executions.values()) if execution.begun]
        owned = {s.ref for s in owned_streams(self.runtime.db, KIND, self.runtime.lease.id)}
        for execution in begun:
            if execution.ref not in owned:
                execution.cancel()
        for ref in owned - self._executions.keys():
            self._interrupt(ref)

    def _interrupt(self, ref: StreamRef) -> None:
        with suppress(Conflict, NotFound):
            self._runs.end(ref, INTERRUPTED)
            concurrency.log.warning("Ended the request %s, whose agent is not running", ref.name)
