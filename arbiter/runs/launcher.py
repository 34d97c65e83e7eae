"""Opening and claiming runs in one transaction. Their agents begin if, and after, it commits."""

from collections.abc import Callable
from functools import partial

from arbiter.agents.agent import Agent
from arbiter.postgres.database import Transaction
from arbiter.runs import ownership
from arbiter.runs.execution import Execution
from arbiter.runs.handover import Handover
from arbiter.runs.inputs import save_input
from arbiter.runs.lifecycle import opening, run_ref, server_event
from arbiter.store.append import Change, Write
from arbiter.store.streams import Stream


class Launcher:
    def __init__(
        self,
        handover: Handover,
        tx: Transaction,
        owner: str | None,
        admit: Callable[[Stream, Agent], Execution],
    ) -> None:
        """With no owner, the runs that it opens are left waiting."""
        self.tx, self._owner, self._admit = tx, owner, admit
        self._handover, self._log = handover, handover.runtime.log
        self.executions: list[Execution] = []

    def open(self, tenant: str, name: str, agent: Agent, input_json: str) -> Stream:
        """`input_json` is from `make_input`."""

        def plan(tx: Transaction, stream: Stream) -> Change:
            stream, events, _ = opening(name, ownership.WAITING, None, tx, stream)
            if self._owner is None:
                stream = self._handover.leave_waiting(tx, stream)
            else:
                stream = ownership.claimed(tx, stream, self._owner, agent.resumable)
            save_input(tx, stream.id, input_json)
            return Change(stream, events, stream._replace(last_seq=len(list(events))))

        stream: Stream = self._log.append_in(self.tx, Write(run_ref(tenant), plan, True))[0]
        if self._owner is not None:
            self._begin_at_commit(stream, agent, input_json)
        return stream

    def claim(self, waiting: Stream, agent: Agent) -> None:
        """The caller has locked it."""

        def plan(tx: Transaction, stream: Stream) -> Change:
            stream = ownership.claimed(tx, stream, str(self._owner), agent.resumable)
            attempt = ownership.attempt_of(stream)
            events = [server_event("resumed", {"attempt": attempt})] if attempt > 1 else []
            return Change(stream, events, stream._replace(last_seq=stream.last_seq + len(events)))

        self._begin_at_commit(
            self._log.append_in(self.tx, Write(waiting.ref, plan))[0], agent, None
        )

    def _begin_at_commit(self, stream: Stream, agent: Agent, input_json: str | None) -> None:
        self.executions.append(execution := self._admit(stream, agent))
        self.tx.after_commit.append(partial(execution.begin, input_json))
