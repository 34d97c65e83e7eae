"""Opening and claiming runs in one transaction. Their agents begin if, and after, it commits."""

from collections.abc import Callable, Sequence
from functools import partial

from arbiter import tracing
from arbiter.agents.agent import Agent
from arbiter.postgres.database import Transaction
from arbiter.runs import table
from arbiter.runs.checkpoints import BOUNDARIES
from arbiter.runs.execution import Execution
from arbiter.runs.handover import announce_queued
from arbiter.runs.inputs import save_input
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import claiming, open_change
from arbiter.runs.table import RunRow
from arbiter.store.append import Change, Write
from arbiter.store.events import NewEvent, Page, numbered
from arbiter.store.streams import Stream, StreamRef

_BOUNDARY = """SELECT seq FROM arbiter.events WHERE stream_id = %s AND type = ANY(%s::text[])
               ORDER BY seq DESC LIMIT 1"""


def queue_run(
    runs: Runs, tx: Transaction, agent: str, new: StreamRef | Stream, input_json: str
) -> Stream:
    """Open a run in `tx`, and queue it for any process that has its agent."""

    def plan(tx: Transaction, stream: Stream) -> Change:
        change, row = _open(runs, tx, stream, agent, input_json)
        table.save(tx, row, None)
        return change._replace(answer=change.stream)

    announce_queued(runs.runtime.log, tx)
    stream: Stream = runs.runtime.log.open_in(tx, new, plan)
    return stream


class Launcher:
    """Starts runs in this process, as a part of one transaction."""

    def __init__(
        self,
        runs: Runs,
        tx: Transaction,
        owner: str | None,
        admit: Callable[[Page, RunRow, Agent, str | None], Execution],
    ) -> None:
        """Launch under `owner`, this process's lease. With None, runs are only queued."""
        self.tx, self._runs, self._owner, self._admit = tx, runs, owner, admit
        self.executions: list[Execution] = []
        #: By stream id, the events that each attempt begins with, so no reader need look them up.
        self.openings: dict[int, Page] = {}

    def open(self, name: str, agent: Agent, new: StreamRef | Stream, input_json: str) -> Stream:
        """Open a run of an agent, and return its stream. `input_json` is from `make_input`."""
        if self._owner is None:
            return queue_run(self._runs, self.tx, name, new, input_json)

        def plan(tx: Transaction, stream: Stream) -> Change:
            (stream, events, _), row = _open(self._runs, tx, stream, name, input_json)
            stream = stream.with_details(never_queued=True)
            return self._take(stream, list(events), row, agent, input_json)

        stream: Stream = self._runs.runtime.log.open_in(self.tx, new, plan)
        return stream

    def claim(self, queued: Sequence[tuple[RunRow, Agent]]) -> None:
        """Take queued runs, which `lock_claimable` has locked, and begin their next attempts."""

        def plan(row: RunRow, agent: Agent, _tx: Transaction, stream: Stream) -> Change:
            return self._take(stream, [], row, agent, None)

        writes = [Write(row.ref, partial(plan, row, agent)) for row, agent in queued]
        self._runs.runtime.log.append_in(self.tx, *writes)

    def _take(
        self,
        stream: Stream,
        events: list[NewEvent],
        row: RunRow,
        agent: Agent,
        input_json: str | None,
    ) -> Change:
        """Make this process a run's owner, and have its agent begin after the commit."""
        boundary = stream.last_seq if agent.durable else None
        if agent.durable and row.attempt:
            [(boundary,)] = self.tx.query(_BOUNDARY, [stream.id, list(BOUNDARIES)])
        mode = (
            table.DURABLE if agent.durable else table.RESUMABLE if agent.resumable else table.PLAIN
        )
        row = row._replace(attempt=row.attempt + 1, mode=mode)
        stream, own = claiming(stream, row.attempt, boundary)
        events += own
        claimed = stream._replace(last_seq=stream.last_seq + len(events))
        rows = numbered(stream.last_seq, events)
        self.openings[stream.id] = page = Page.of_rows(claimed, stream.last_seq, rows)
        self.executions.append(execution := self._admit(page, row, agent, input_json))
        table.save(self.tx, row, self._owner)
        self.tx.after_commit.append(execution.begin)
        return Change(stream, events, claimed)


def _open(
    runs: Runs, tx: Transaction, stream: Stream, agent: str, input_json: str
) -> tuple[Change, RunRow]:
    for hook in runs.on_open:
        stream = hook(tx, stream)
    save_input(tx, stream.id, input_json)
    if known := runs.runtime.installation.agents.get(agent):
        stream = stream.with_details(durable=known.durable)  # Its readers need not await a claim.
    ref, origin = stream.ref, tracing.current_or_new(f"start {agent}")
    row = RunRow(ref.tenant, ref.name, stream.id, agent, stream.now, trace_context=origin)
    return open_change(stream, agent), row
