"""Admission: a worker that is behind takes no new run, so those under way keep their pace."""

import math
import statistics
import time
from collections.abc import Collection

from arbiter.concurrency.primitives import new_event
from arbiter.runs.execution import Execution
from arbiter.runtime import Runtime

#: With fewer runs than this, a lag is not their doing, and refusing one would not cure it.
BUSY_RUNS = 50
#: The loop's lag is how late a timer fires: the median of `LAPS` timers, each of `LAP_SECONDS`.
LAPS, LAP_SECONDS = 7, 0.01
#: Above the first lag, the worker sets itself a ceiling below the runs that it has. Below the
#: second, it raises that again, by a share for each measurement.
MAX_LOOP_LAG_SECONDS, CALM_SECONDS = 0.02, 0.003
#: With fewer runs than this, both lags may be longer in proportion, as a lap has less to catch up.
CROWDED_RUNS = 400
CEILING_CUT, CEILING_RISE = 0.85, 1.015
#: How long a group commit may take, and a run wait for its input or a request for a connection.
MAX_COMMIT_SECONDS = 1.0
MAX_WAIT_SECONDS = 0.25
#: How much a worker's runs may hold, in their inputs and in output that is not stored yet.
MAX_BYTES = 512 * 2**20


class Admission:
    """Measures how far one process is behind with the runs that it executes."""

    def __init__(self, runtime: Runtime, executions: Collection[Execution]) -> None:
        self._runtime, self._executions = runtime, executions
        self._ceiling, self._size = math.inf, 0
        self._busy = new_event()

    def start(self) -> None:
        self._runtime.jobs.every(60, self._measure, self._busy)

    def note_start(self) -> None:
        if len(self._executions) >= BUSY_RUNS:
            self._busy.set()

    @property
    def lag(self) -> str | None:
        """Say what this process is behind with, if anything."""
        if len(self._executions) < BUSY_RUNS:
            return None
        if len(self._executions) >= self._ceiling:
            return "this worker is behind with the answers that it has"
        if (
            self._runtime.log.lag_seconds > MAX_COMMIT_SECONDS
            or self._runtime.db.wait_seconds > MAX_WAIT_SECONDS
        ):
            return "the database is behind with this worker's answers"
        return None

    @property
    def refusal(self) -> str | None:
        """Say why this process can take no run now, if there is a reason."""
        if lag := self.lag:
            return lag
        # Under many runs it is summed once in a while, since each start would pay for them all.
        size = self._size if len(self._executions) >= BUSY_RUNS else self._sum_sizes()
        return "this worker's answers hold as much memory as they may" if size > MAX_BYTES else None

    def _sum_sizes(self) -> int:
        return sum([each.input_size + each.journal.unstored for each in [*self._executions]])

    def _measure(self) -> bool:
        """Measure the loop's lag, move the ceiling, and say whether to go on."""
        if len(self._executions) < BUSY_RUNS:
            self._ceiling = math.inf
            return False
        self._size = self._sum_sizes()
        lag = statistics.median([_timer_lag() for _ in range(LAPS)])
        lag *= min(1, len(self._executions) / CROWDED_RUNS)
        now = time.monotonic()
        loading = now - min(
            [each.loading_since or now for each in [*self._executions]], default=now
        )
        if lag > MAX_LOOP_LAG_SECONDS or loading > MAX_WAIT_SECONDS:
            self._ceiling = max(BUSY_RUNS, min(self._ceiling, len(self._executions) * CEILING_CUT))
        elif lag < CALM_SECONDS:
            self._ceiling *= CEILING_RISE
        return True


def _timer_lag() -> float:
    due = time.monotonic() + LAP_SECONDS
    time.sleep(LAP_SECONDS)
    return time.monotonic() - due
