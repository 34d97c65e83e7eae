"""The agent runs that this process executes, kept in step with what the database says it owns."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from arbiter.agents.agent import Agent
from arbiter.agents.registry import find_agent
from arbiter.concurrency.failures import report
from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.concurrency.tasks import CANCEL_GRACE_SECONDS
from arbiter.errors import OverLimit, Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runs import table
from arbiter.runs.admission import Admission
from arbiter.runs.execution import Execution
from arbiter.runs.handover import QUEUED_HINT, Handover
from arbiter.runs.journal import PostgresJournal
from arbiter.runs.launcher import Launcher
from arbiter.runs.lifecycle import Outcome, Runs
from arbiter.runs.plans import run_ref
from arbiter.runs.table import RunRow
from arbiter.runtime import Runtime, Service
from arbiter.store.events import Page

#: How often the queue is polled, for a lost hint. A hint or free room wakes the claim at once.
CLAIM_POLL_SECONDS = 1.0
#: How many runs one transaction claims: few enough for several workers to share a burst.
CLAIM_RUNS = 10
#: How long a process that is behind leaves the queue alone.
BEHIND_SECONDS = 0.1
#: How long a process that leaves waits for the `finally` blocks of the agents that it has stopped.
#: One that was woken and ran on reaches its `finally` only when it is interrupted.
CLEAN_UP_SECONDS = CANCEL_GRACE_SECONDS + 0.3

_LEAVING = "this process is leaving"


class Executor(Service):
    """Starts and claims runs for this process, and gives them up when it leaves."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs, self._handover = runtime.service(Runs), runtime.service(Handover)
        self._runs.on_end.append(self._stop_agents)
        self._lock = new_lock()
        #: By stream id and attempt: a process that was frozen may claim its own run again.
        self._executions: dict[tuple[int, int], Execution] = {}
        self.admission = Admission(runtime, self._executions.values())
        #: Those that were stopped because the process is leaving.
        self._stopped: list[Execution] = []
        #: The launchers whose transactions have not ended.
        self._launchers: set[Launcher] = set()
        #: The lease and the offers that `executors` has for this process.
        self._registered = ("", "")
        self._reconciled_at = 0.0
        self._wake = new_event()

    def gauges(self) -> dict[str, int]:
        return {"agent_runs": self.running}

    @property
    def running(self) -> int:
        return len(self._executions)

    @property
    def takes_runs(self) -> bool:
        """Whether this process executes agents at all, and is not leaving."""
        settings = self.runtime.settings
        executes = settings.run_agents and settings.max_agent_runs > 0
        return executes and not self.runtime.ticker.draining

    @property
    def room(self) -> int:
        """How many more runs this process may take now."""
        return self.runtime.settings.max_agent_runs - self.running if self.takes_runs else 0

    def start(self) -> None:
        if self.takes_runs:
            self._register()
            self.runtime.hub.watchers[QUEUED_HINT] = self._wake.set
            self._wake.set()
            self.runtime.jobs.every(CLAIM_POLL_SECONDS, self._claim, self._wake)
            self.runtime.jobs.every(0.25, self._reconcile)
            self.admission.start()

    def hand_over(self) -> None:
        """Queue the runs that can go on elsewhere. A step that must finish is waited for."""
        while movable := [e for e in list(self._executions.values()) if e.row.mode != table.PLAIN]:
            ready = [each for each in movable if each.begun and not each.shielded]
            self._stopped += ready
            for execution in ready:
                execution.cancel()
            with suppress(Unavailable):  # Then `_reconcile` or `stop` gives them up.
                self._handover.give_up([each.row for each in ready], _LEAVING)
            time.sleep(0.01)

    def stop(self, until: float) -> None:
        """Let the runs go on until a monotonic time, then stop their agents and give them up.

        gunicorn's hooks call this twice at once. Each call asks the database what is still ours,
        so neither returns, and lets the lease end, while a run would count that as a crash.
        """
        while self._executions and time.monotonic() < until:
            time.sleep(0.05)
        until = time.monotonic() + CLEAN_UP_SECONDS
        self._stopped += self._executions.values()
        for execution in self._stopped:
            execution.cancel()
        # A claim may be about to commit, and so may the result of a step that runs only once.
        while (
            self._launchers or any(e.shielded for e in self._stopped)
        ) and time.monotonic() < until:
            time.sleep(0.01)
        while self._registered[0]:
            try:
                owned = table.owned_by(self.runtime.db, self.runtime.lease.id)
                self._handover.give_up(owned, _LEAVING)
                break
            except Unavailable:
                if not self._stopped or time.monotonic() > until:
                    raise
                time.sleep(0.05)
        while any(execution.in_agent for execution in self._stopped) and time.monotonic() < until:
            time.sleep(0.01)

    def start_run(
        self, tenant: str, name: str, input_json: str, queue: bool, user_key: str | None
    ) -> str:
        """Start an agent in this process, or with `queue` in any, and return the run's id."""
        agent = find_agent(self.runtime.installation.agents, name, tenant)
        if not queue:
            self.check_room()
        with self.launching(queue) as launcher:
            stream = launcher.open(name, agent, run_ref(tenant), input_json)
            if user_key:
                table.set_user(launcher.tx, stream.id, user_key)
        return stream.ref.name

    def check_room(self) -> None:
        """Raise OverLimit if this process is too far behind to start a run. It asks no database."""
        if refusal := self.admission.refusal:
            report("overloaded", refusal, f"Refusing new runs: {refusal}")
            raise OverLimit(f"{refusal}; try again shortly")

    def take_part(self) -> None:
        """Have this process execute runs from now on, if it may. A script has not begun to."""
        if self.runtime.settings.run_agents and not self.runtime.started:
            self.runtime.start()

    @contextmanager
    def launching(self, queue: bool = False, shared: bool = False) -> Iterator[Launcher]:
        """Begin a transaction in which runs are opened or claimed, or with `queue` only queued."""
        runtime, owner, launcher = self.runtime, None, None
        if runtime.settings.run_agents and not queue:
            self.take_part()
            owner = runtime.lease.fresh_id()  # It may renew, so not while rows are locked.
        try:
            with runtime.log.shared_transaction() if shared else runtime.db.transaction() as tx:
                self._launchers.add(launcher := Launcher(self._runs, tx, owner, self._admit))
                yield launcher
        finally:
            if launcher:
                self._launchers.discard(launcher)
                for execution in launcher.executions:
                    if not execution.begun:
                        execution.cancel()

    def _stop_agents(self, tx: Transaction, outcomes: list[Outcome]) -> None:
        """Stop this process's agents of runs that `tx` ends. Another finds out within a moment."""

        def stop() -> None:
            for key in [key for key in list(self._executions) if key[0] in ended]:
                if execution := self._executions.get(key):
                    execution.cancel()

        ended = {outcome.stream.id for outcome in outcomes}
        tx.after_commit.append(partial(self.runtime.home.call_soon, stop))

    def _admit(self, claimed: Page, row: RunRow, agent: Agent, input_json: str | None) -> Execution:
        key = row.stream_id, row.attempt
        with self._lock:
            if self.runtime.ticker.draining:
                raise Unavailable("the server is shutting down; try again shortly")
            if self.room <= 0:
                raise OverLimit("this worker runs as many agents as it may; try again shortly")
            on_exit = partial(self._remove, key)
            journal = partial(PostgresJournal, self._runs, claimed, row, input_json)
            self._executions[key] = Execution(
                self.runtime.installation, row, agent, journal, on_exit
            )
            self.admission.note_start()
            return self._executions[key]

    def _remove(self, key: tuple[int, int]) -> None:
        was_full = self.room <= 0
        gone = self._executions.pop(key, None)
        if was_full or (gone and gone.row.max_suspects):
            self._wake.set()

    def _register(self) -> str:
        """Record this process's agents, if those or its lease have changed. Returns the offers."""
        current = self.runtime.lease.id, table.offers_of(self.runtime.installation.agents)
        if current != self._registered:
            table.register_executor(self.runtime.db, *current)
            self._registered = current
        return current[1]

    def _claim(self) -> bool:
        """Claim the oldest queued runs that there is room for, and say whether more may wait."""
        offers, count = self._register(), min(self.room, CLAIM_RUNS)
        limits = [each.row.max_suspects for each in list(self._executions.values())]
        suspects = list(filter(None, limits))
        if count <= 0 or not table.any_claimable(self.runtime.db, offers, _company(suspects)):
            return False
        if self.admission.refusal:
            time.sleep(BEHIND_SECONDS)
            return True
        agents, taken = self.runtime.installation.agents, []
        with suppress(OverLimit), self.launching() as launcher:  # A request may take the room.
            for row in table.lock_claimable(launcher.tx, offers, _company(suspects), count):
                if row.max_suspects is None or row.max_suspects > _company(suspects):
                    suspects += filter(None, [row.max_suspects])
                    taken.append((row, agents[row.agent]))
            launcher.claim(taken)
        return bool(taken)

    def _reconcile(self) -> None:
        """Stop the agents of runs that are no longer ours, and give up the runs that have no agent.

        The second kind is left by a commit that succeeded while its answer was lost.
        """
        if not self._executions and time.monotonic() - self._reconciled_at < 2:
            return
        self._reconciled_at = time.monotonic()
        begun = {key: each for key, each in list(self._executions.items()) if each.begun}
        rows = table.owned_by(self.runtime.db, self.runtime.lease.id)
        owned = {(row.stream_id, row.attempt): row for row in rows}
        for key in begun.keys() - owned.keys():
            begun[key].cancel()
        idle = [row for key, row in owned.items() if key not in self._executions]
        self._handover.give_up(idle, "its agent is not running")


def _company(limits: list[int]) -> int:
    """Count the suspects that a new one would join, given their `max_suspects`.

    If one of them allows no further company, the count is more than any run allows.
    """
    return 2**31 - 1 if limits and len(limits) >= min(limits) else len(limits)
