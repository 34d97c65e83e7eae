"""What becomes of a run that loses its owner, or never gets one: it is queued again, or it fails.

Nobody can tell which of a worker's runs killed it. So runs that have been through too many crashes
together become *suspects*, and go on in ever smaller groups. Only one that was alone fails.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from arbiter.errors import Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runs import table
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import INTERRUPTED, KIND, Ending, end_plan, fenced, is_held_by
from arbiter.runs.table import CLAIM_SECONDS, RunRow
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write
from arbiter.store.leases import end_lapsed
from arbiter.store.log import Log
from arbiter.store.streams import Stream

log = logging.getLogger("arbiter")

#: A resumable run fails, or becomes a suspect, at this many crashes.
MAX_CRASHES = 3
#: After each crash, its suspects are split into this many groups.
SUSPECT_GROUPS = 8
#: How many runs one transaction fails. Each costs a read of its text.
FAIL_RUNS = 100
#: The hint that a run has been queued.
QUEUED_HINT = "waiting"

ABANDONED = "the producer's lease lapsed before it finished the request"
CRASHED = "the request was given up after its worker had died {} times"
UNCLAIMED = (
    f"no worker claimed the request within {CLAIM_SECONDS} s; "
    "is an `arbiter worker` running that has the agent {!r}?"
)


def announce_queued(store: Log, tx: Transaction) -> None:
    """Wake every process that executes agents, once `tx` has committed."""
    tx.after_commit.append(lambda: store.hints.send({QUEUED_HINT: 0}))


class Handover(Service):
    """Takes runs from owners that leave or die, and fails those that nobody can execute."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs = runtime.service(Runs)

    def start(self) -> None:
        with suppress(Unavailable):  # After a crash, the first request finds its run failed.
            self._recover_from_crashes()
        abandon = partial(end_plan, self.runtime.log, Ending(ABANDONED))
        every = self.runtime.jobs.every
        every(1, self._recover_from_crashes)
        every(1, partial(end_lapsed, self.runtime.db, KIND, abandon, self._runs.commit))
        every(2, self._fail_unserved)

    def give_up(self, rows: Sequence[RunRow], why: str) -> None:
        """Let go of runs that this process owns: queue the resumable ones, and fail the others."""
        self._requeue([row for row in rows if row.mode != table.PLAIN], "left", why)
        self._fail([(row, INTERRUPTED) for row in rows if row.mode == table.PLAIN], why)

    def _recover_from_crashes(self) -> None:
        why = "its owner is gone"
        for owner in table.dead_owners(self.runtime.db):
            rows = [
                r._replace(crashes=r.crashes + 1) for r in table.owned_by(self.runtime.db, owner)
            ]
            suspects = sum(row.crashes >= MAX_CRASHES for row in rows)
            requeued, failed = [], []
            for row in rows:
                if row.mode == table.PLAIN:
                    failed.append((row, INTERRUPTED))
                elif row.crashes < MAX_CRASHES:
                    requeued.append(row)
                elif len(rows) == 1 or row.max_suspects == 1:
                    failed.append((row, CRASHED.format(row.crashes)))
                else:
                    requeued.append(row._replace(max_suspects=max(1, suspects // SUSPECT_GROUPS)))
            # In this order, or another sweep could take a leftover run to have been alone.
            self._requeue(requeued, "died", why)
            self._fail(failed, why)

    def _fail_unserved(self) -> bool:
        rows = table.unserved(self.runtime.db)
        failures = [(row, UNCLAIMED.format(row.agent)) for row in rows]
        return bool(self._fail(failures, "no process executes its agent", queued=True))

    def _requeue(self, rows: Sequence[RunRow], reason: str, why: str) -> None:
        """Queue runs again, all in one transaction, so that a slow disk costs only one flush."""

        def plan(row: RunRow, tx: Transaction, stream: Stream) -> Change:
            if not is_held_by(stream, row.attempt):
                return Change(stream)
            table.save(tx, row, None)
            return Change(fenced(stream, None), (), row.request_id)

        if rows:
            with self.runtime.db.transaction() as tx:
                answers = self._runs.write(tx, *(Write(r.ref, partial(plan, r)) for r in rows))
                announce_queued(self.runtime.log, tx)
            for request_id in filter(None, answers):
                self.runtime.log.counts[f"run_handovers_total:{reason}"] += 1
                log.warning("Handed over the request %s, because %s", request_id, why)

    def _fail(self, failures: Sequence[tuple[RunRow, str]], why: str, queued: bool = False) -> int:
        """Fail runs, each with its error, and count them. One that has moved on is left alone."""

        def plan(row: RunRow, error: str, tx: Transaction, stream: Stream) -> Change:
            if not is_held_by(stream, None if queued else row.attempt):
                return Change(stream)
            change = end_plan(self.runtime.log, Ending(error), tx, stream)
            return change._replace(answer=row.request_id)

        count = 0
        for start in range(0, len(failures), FAIL_RUNS):
            some = failures[start : start + FAIL_RUNS]
            writes = [Write(row.ref, partial(plan, row, error)) for row, error in some]
            for request_id in filter(None, self._runs.commit(*writes)):
                log.warning("Ended the request %s, because %s", request_id, why)
                count += 1
        return count
