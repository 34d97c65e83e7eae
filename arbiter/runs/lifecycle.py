"""Ending and deleting runs. Every ending passes through `Runs.write`, which records it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from arbiter.formats import jsontext
from arbiter.postgres.database import Transaction
from arbiter.runs import table
from arbiter.runs.checkpoints import waiting_of
from arbiter.runs.coalesce import merge_text
from arbiter.runs.inputs import RunInput, forget_input
from arbiter.runs.plans import (
    KIND,
    Ending,
    end_change,
    is_last_batch,
    producer_write,
    require_running,
)
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Plan, Write
from arbiter.store.events import NewEvent, Page, numbered
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import delete_plan
from arbiter.store.read import read_all, read_page
from arbiter.store.streams import Stream, StreamRef
from arbiter.store.upkeep.compaction import compact_some, rewrite


@dataclass(frozen=True)
class Outcome:
    """How a run has ended."""

    stream: Stream
    #: The run's `done`, or None if it was deleted while it ran.
    done: NewEvent | None
    #: All of its events, if they are at hand and need not be read.
    page: Page | None = None

    @property
    def ok(self) -> bool:
        return self.stream.details.get("state") == "completed"

    @property
    def error(self) -> str:
        return self.stream.details["error"] if self.done else "the request was deleted"

    @property
    def content(self) -> str:
        return str(jsontext.loads(self.done.data)["content"]) if self.done else ""


class Runs(Service):
    """Ends and deletes runs, and tells the other services of that in the same transaction."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        #: Each may change the stream of a run that is being opened for an agent.
        self.on_open: list[Callable[[Transaction, Stream], Stream]] = []
        #: Each takes the locks that must come before those of some runs' streams.
        self.before_write: list[Callable[[Transaction, list[StreamRef]], None]] = []
        #: By the name in a `deferred_input`, what loads the rest, given the run's id and data.
        self.input_loaders: dict[str, Callable[[str, Any], RunInput]] = {}
        #: Each is called inside a transaction that ends runs, once their streams are locked.
        self.on_end: list[Callable[[Transaction, list[Outcome]], None]] = []
        #: Each is called inside a transaction that pauses or wakes a run, with its locked stream.
        self.on_wait: list[Callable[[Transaction, Stream], None]] = []
        #: Each is called with the `tool_result` of a call that has outlasted its attempt.
        self.on_late_result: list[Callable[[Transaction, StreamRef, NewEvent], None]] = []

    def start(self) -> None:
        self.runtime.jobs.every(2, lambda: compact_some(self.runtime.db, KIND, merge_text))

    def write(self, tx: Transaction, *writes: Write) -> list[Any]:
        """Make writes to runs a part of `tx`, and record each end, pause and waking.

        A plan that ends its run may answer with the page of all its events.
        """
        outcomes: list[Outcome] = []
        waits: list[Stream] = []

        def watched(plan: Plan, tx: Transaction, stream: Stream) -> Change:
            change = plan(tx, stream)
            if change.stream.closed and stream.present and not stream.closed:
                page = change.answer if isinstance(change.answer, Page) else None
                outcomes.append(Outcome(change.stream, [None, *change.events][-1], page))
            elif waiting_of(change.stream) != waiting_of(stream):
                waits.append(change.stream)
            return change

        log = self.runtime.log
        for lock in self.before_write:
            lock(tx, [write.ref for write in writes])
        answers = log.append_in(tx, *(w._replace(plan=partial(watched, w.plan)) for w in writes))
        for stream in waits:
            for on_wait in self.on_wait:
                on_wait(tx, stream)
        if outcomes:
            table.mark_ended(tx, [outcome.stream.id for outcome in outcomes])
            for hook in self.on_end:
                hook(tx, outcomes)
            ended = [f"runs_total:{each.stream.details['state']}" for each in outcomes if each.done]
            tx.after_commit.append(lambda: log.counts.update(ended))
        return answers

    def commit(self, *writes: Write) -> list[Any]:
        """Commit writes to runs in one transaction of their own, as `write` makes them."""
        with self.runtime.db.transaction() as tx:
            return self.write(tx, *writes)

    def load_input(self, request_id: str, input_json: str) -> RunInput:
        """Parse a run's stored input, and load the part of it that is kept elsewhere."""
        stored = jsontext.to_python(input_json)
        if loader := stored.get("loader"):
            return self.input_loaders[loader](request_id, stored["data"])
        return RunInput(stored["messages"], stored["data"], size=len(input_json))

    def produce(
        self, ref: StreamRef, events: Sequence[NewEvent], once: Idempotency | None = None
    ) -> Any:
        """Store an outside producer's events, if any, and renew its lease."""
        write = producer_write(self.runtime.log, ref, events, once)
        return self.commit(write)[0] if is_last_batch(events) else self.runtime.log.append(write)

    def end(self, ref: StreamRef, ending: Ending) -> None:
        """Write the server's own `done`. Raises Conflict if the run is over."""
        self.commit(Write(ref, partial(end_run_plan, ending)))

    def delete(self, ref: StreamRef) -> None:
        self.commit(Write(ref, delete_run_plan))

    def forget(self, user_key: str) -> None:
        """Delete the runs that were started for a user."""
        while rows := table.of_user(self.runtime.db, user_key):
            with self.runtime.db.transaction() as tx:
                self.write(tx, *(Write(row.ref, delete_any_run_plan) for row in rows))
                for row in rows:
                    table.set_user(tx, row.stream_id, None)


def end_run_plan(
    ending: Ending, tx: Transaction, stream: Stream, known: Page | None = None
) -> Change:
    """The plan that ends a run in Postgres. `known` is all its events, if they are at hand.

    A run that fits one page is compacted too, and the plan then answers with all its events.
    """
    require_running(stream)
    if not known or known.upto != stream.last_seq:
        known = read_page(tx, stream.ref, 0, try_dense=False)
    if known.upto < stream.last_seq:
        return end_change(read_all(tx, stream.ref, 0), ending, stream)
    rows = merge_text(known)
    stream = stream._replace(widest=max(stream.widest, rewrite(tx, known, rows)))
    rows = [row._replace(offsets=()) for row in rows]
    closed, events, _ = end_change([Page.of_rows(stream, 0, rows)], ending, stream)
    rows += numbered(stream.last_seq, events := list(events))
    return Change(closed._replace(compact_after=None), events, Page.of_rows(closed, 0, rows))


def delete_run_plan(tx: Transaction, stream: Stream) -> Change:
    """The plan that deletes a run with its input."""
    forget_input(tx, stream.or_not_found().id)
    return delete_plan(tx, stream)


def delete_any_run_plan(tx: Transaction, stream: Stream) -> Change:
    """The plan that deletes a run, unless it is gone already."""
    return delete_run_plan(tx, stream) if stream.present else Change(stream)
