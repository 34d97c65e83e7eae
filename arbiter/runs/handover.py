"""What becomes of a run that has no owner: it waits for another, or it fails."""

from contextlib import suppress

from arbiter.errors import Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runs.lifecycle import Ending, Runs, require_running
from arbiter.runs.ownership import (
    CLAIM_SECONDS,
    KIND,
    MAX_CRASHES,
    OWNER_IS_GONE,
    RESUMABLE,
    UNCLAIMED,
    require_attempt,
    waiting,
)
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write
from arbiter.store.leases import end_lapsed, sweep
from arbiter.store.streams import Stream, StreamRef

INTERRUPTED = "request was interrupted by a server restart; reconnect to retry"
ABANDONED = "the producer's lease lapsed before it finished the request"
CRASHED = f"the request was given up after its worker had died {MAX_CRASHES} times"
UNCLAIMED_ERROR = (
    f"no worker claimed the request within {CLAIM_SECONDS} s; "
    "is an `arbiter worker` running that has the agent {!r}, and has it room?"
)
#: The hint that a run is waiting.
WAITING_HINT = "waiting"


class Handover(Service):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs = runtime.service(Runs)

    def start(self) -> None:
        with suppress(Unavailable):
            while self._sweep():  # After a crash, the first request finds its run failed.
                pass
        self.runtime.jobs.every(1, self._sweep)

    def give_up(self, ref: StreamRef, attempt: int) -> None:
        """For an owner that cannot go on: a resumable run is released, and any other fails."""

        def plan(tx: Transaction, stream: Stream) -> Change:
            if require_attempt(require_running(stream), attempt).worker_id == RESUMABLE:
                return self._releasing(tx, stream, "left")
            return self._runs.ending(Ending(INTERRUPTED), tx, stream)

        self.runtime.log.append_alone(Write(ref, plan))

    def leave_waiting(self, tx: Transaction, stream: Stream) -> Stream:
        tx.after_commit.append(lambda: self.runtime.log.hints.send({WAITING_HINT: 0}))
        return waiting(tx, stream)

    def _releasing(self, tx: Transaction, stream: Stream, reason: str) -> Change:
        counts = self.runtime.log.counts
        tx.after_commit.append(lambda: counts.update([f"run_handovers_total:{reason}"]))
        return Change(self.leave_waiting(tx, stream))

    def _sweep(self) -> bool:
        """Deal with the runs whose owner is gone, and those that nobody claims."""

        def lapsed(tx: Transaction, stream: Stream) -> Change:
            error = INTERRUPTED if stream.worker_id else ABANDONED
            return self._runs.ending(Ending(error), tx, stream)

        def crashed(tx: Transaction, stream: Stream) -> Change:
            if (crashes := stream.details.get("crashes", 0) + 1) >= MAX_CRASHES:
                return self._runs.ending(Ending(CRASHED), tx, stream)
            return self._releasing(tx, stream.with_details(crashes=crashes), "died")

        def unclaimed(tx: Transaction, stream: Stream) -> Change:
            error = UNCLAIMED_ERROR.format(stream.details["agent"])
            return self._runs.ending(Ending(error), tx, stream)

        log = self.runtime.log
        return (
            end_lapsed(log, KIND, lapsed)
            | sweep(log, KIND, OWNER_IS_GONE, crashed, "The owner of the resumable %s %s is gone")
            | sweep(log, KIND, UNCLAIMED, unclaimed, "Ended the %s %s, which no worker claimed")
        )
