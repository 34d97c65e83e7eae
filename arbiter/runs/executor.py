"""The agent runs that this process executes, kept in step with what the database says it owns."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from arbiter.agents.agent import Agent
from arbiter.agents.registry import find_agent
from arbiter.concurrency.failures import log
from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.concurrency.tasks import CANCEL_GRACE_SECONDS
from arbiter.errors import Conflict, Invalid, NotFound, OverLimit, Unavailable
from arbiter.runs import ownership
from arbiter.runs.execution import Execution
from arbiter.runs.handover import WAITING_HINT, Handover
from arbiter.runs.launcher import Launcher
from arbiter.runs.lifecycle import CANCELED, Runs, run_ref
from arbiter.runtime import Runtime, Service
from arbiter.store.idempotency import Idempotency, create_once
from arbiter.store.streams import Stream, StreamRef

#: A hint tells of a waiting run. This poll is for a lost hint, and for room that has come free.
CLAIM_POLL_SECONDS = 1.0
#: Few enough for several workers to share a burst.
CLAIM_RUNS = 10
#: How long a process that leaves waits for the `finally` blocks of the agents that it has stopped.
#: One that was woken and ran on reaches its `finally` only when it is interrupted.
CLEAN_UP_SECONDS = CANCEL_GRACE_SECONDS + 0.3


class Executor(Service):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self.runs, self._handover = runtime.service(Runs), runtime.service(Handover)
        self._lock = new_lock()
        #: By attempt too: a process that was frozen may be the one that claims its run again.
        self._executions: dict[tuple[StreamRef, int], Execution] = {}
        self._reconciled_at = 0.0
        self._wake = new_event()
        self._stopping = FairSemaphore()

    def gauges(self) -> dict[str, int]:
        return {"agent_runs": self.running}

    @property
    def running(self) -> int:
        return len(self._executions)

    @property
    def room(self) -> int:
        settings = self.runtime.settings
        if not settings.run_agents or self.runtime.ticker.draining:
            return 0
        return settings.max_agent_runs - len(self._executions)

    def start(self) -> None:
        if self.runtime.settings.run_agents:
            self.runtime.hub.watchers[WAITING_HINT] = self._wake.set
            self._wake.set()
            self.runtime.jobs.every(CLAIM_POLL_SECONDS, self._claim, self._wake)
            self.runtime.jobs.every(0.25, self._reconcile)

    def stop(self, until: float) -> None:
        while self._executions and time.monotonic() < until:
            time.sleep(0.05)
        # gunicorn's hooks call this twice at once. If one call returned while the other is still
        # at work, the lease would end first, and the remaining hand-overs would count as crashes.
        with self._stopping.hold(self.runtime.settings.lease_seconds, "it is still stopping"):
            left, until = list(self._executions.values()), time.monotonic() + CLEAN_UP_SECONDS
            for execution in left:
                execution.cancel()
            for execution in left:
                self._give_up(execution.ref, execution.attempt)
            while any(execution.in_agent for execution in left) and time.monotonic() < until:
                time.sleep(0.01)

    def orchestrate(
        self,
        tenant: str,
        name: str,
        input_json: str,
        once: Idempotency | None = None,
        resuming: bool = False,
        queue: bool = False,
    ) -> tuple[str, bool]:
        """Start a run. Returns its id, and whether it is new or one that `once` began before."""
        agent = find_agent(self.runtime.installation.agents, name, tenant)

        def create() -> str:
            if resuming:  # The cursor is of another run, and would hide the start of this one.
                raise Invalid("Last-Event-ID", "resumes a run only with its Idempotency-Key")
            return launcher.open(tenant, name, agent, input_json).ref.name

        with self.launching(queue) as launcher:
            request_id = create_once(launcher.tx, once, create)
            return request_id, bool(launcher.tx.after_commit)

    @contextmanager
    def launching(self, queue: bool = False) -> Iterator[Launcher]:
        runtime, owner, launcher = self.runtime, None, None
        if runtime.settings.run_agents and not queue:
            if not runtime.started:
                runtime.start()
            owner = runtime.lease.fresh_id()  # It may renew, so not while rows are locked.
        try:
            with runtime.db.transaction() as tx:
                yield (launcher := Launcher(self._handover, tx, owner, self._admit))
        finally:
            for execution in launcher.executions if launcher else ():
                if not execution.begun:
                    execution.cancel()

    def _admit(self, claimed: Stream, agent: Agent) -> Execution:
        key = claimed.ref, ownership.attempt_of(claimed)
        with self._lock:
            if self.runtime.ticker.draining:
                raise Unavailable("the server is shutting down; try again shortly")
            if self.room <= 0:
                raise OverLimit("this worker runs as many agents as it may; try again shortly")
            self._executions[key] = Execution(self.runs, claimed, agent, partial(self._remove, key))
            return self._executions[key]

    def cancel(self, ref: StreamRef) -> None:
        """End a run of any worker's. Its own finds out when it next writes or reconciles."""
        self.runs.end(ref, CANCELED)
        for execution in list(self._executions.values()):
            if execution.ref == ref:
                execution.cancel()

    def _remove(self, key: tuple[StreamRef, int]) -> None:
        was_full = self.room <= 0
        self._executions.pop(key, None)
        if was_full:
            self._wake.set()

    def _claim(self) -> bool:
        if (room := min(self.room, CLAIM_RUNS)) <= 0:
            return False
        agents = self.runtime.installation.agents
        wanted = []
        for stream in ownership.waiting_runs(self.runtime.db, list(agents)):
            agent = agents[stream.details["agent"]]
            # An agent that is not resumable would begin again, and repeat what readers have.
            if agent.allows(stream.ref.tenant) and (
                agent.resumable or not ownership.attempt_of(stream)
            ):
                wanted.append(stream)
        if not (oldest := wanted[:room]):
            return False
        with suppress(OverLimit), self.launching() as launcher:  # A request may take the room.
            for stream in ownership.lock_waiting(launcher.tx, oldest):
                launcher.claim(stream, agents[stream.details["agent"]])
        return len(wanted) > len(oldest)

    def _reconcile(self) -> None:
        """Stop the agents of runs that are no longer ours, and give up the runs that have no agent.

        The second kind is left by a commit that succeeded while its answer was lost.
        """
        if not self._executions and time.monotonic() - self._reconciled_at < 2:
            return
        self._reconciled_at = time.monotonic()
        begun = [execution for execution in list(self._executions.values()) if execution.begun]
        owned = ownership.attempts_owned_by(self.runtime.db, self.runtime.lease.id)
        for execution in begun:
            if owned.get((execution.ref.tenant, execution.ref.name)) != execution.attempt:
                execution.cancel()
        running = {(ref.tenant, ref.name, attempt) for ref, attempt in list(self._executions)}
        for (tenant, name), attempt in owned.items():
            if (tenant, name, attempt) not in running:
                self._give_up(run_ref(tenant, name), attempt)

    def _give_up(self, ref: StreamRef, attempt: int) -> None:
        with suppress(Conflict, NotFound):
            self._handover.give_up(ref, attempt)
            leaving = self.runtime.ticker.draining
            why = "this process is leaving" if leaving else "its agent is not running"
            log.warning("Gave up the request %s, because %s", ref.name, why)
