"""Response schemas and Prometheus metrics of the operators' routes.

Every metric's labels are fixed here, so none can hold a tenant's data.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.utils import floatToGoString

from arbiter.concurrency.failures import Cause
from arbiter.store.metrics import LAG_BUCKETS
from arbiter.web.schemas import object_of

Health = object_of("Health", status=str)
Document = object_of("OpenAPI", openapi=str, paths=dict)

GAUGES = {
    "workers": "Workers that hold a lease.",
    "listeners_up": "Workers whose LISTEN connection is known to work.",
    "readers": "Open event streams.",
    "followed_streams": "Streams with a reader, counted once for each worker.",
    "agent_runs": "Agents that are running.",
    "waiting_runs": "Agent runs that wait for a worker to claim them.",
    "oldest_waiting_run_seconds": "The age of the oldest run that waits for a worker.",
    "paused_runs": "Durable runs that wait for an answer.",
    "retention_lag_seconds": "For how long the most overdue stream or chat has awaited clean-up.",
}
COUNTERS = {
    "appended_events_total": "Events stored.",
    "sql_fallbacks_total": "Times that a live reader fell behind and went back to the table.",
    "standby_pages_total": "Pages of replays that came from ARBITER_REPLICA_URL.",
    "listener_reconnects_total": "Times that a LISTEN connection was lost.",
}
FAILURES = "Statements, connections, requests and jobs that failed. The log has their causes."
BY_OUTCOME = {
    "runs_total": ("Agent runs that ended.", ("completed", "failed", "canceled")),
    "run_handovers_total": ("Resumable runs whose worker left or died.", ("left", "died")),
    "webhook_attempts_total": ("Webhook attempts.", ("delivered", "retrying", "failed")),
}


class Totals:
    """A Prometheus collector for the counts that were summed over all workers."""

    def __init__(self, totals: Mapping[str, float]) -> None:
        self._totals = defaultdict(float, totals)

    def collect(self) -> Iterator[Metric]:
        totals = self._totals
        for name, meaning in GAUGES.items():
            yield GaugeMetricFamily(f"arbiter_{name}", meaning, totals[name])
        for name, meaning in COUNTERS.items():
            yield CounterMetricFamily(f"arbiter_{name}", meaning, totals[name])
        for name, (meaning, outcomes) in BY_OUTCOME.items():
            family = CounterMetricFamily(f"arbiter_{name}", meaning, labels=["outcome"])
            for outcome in outcomes:
                family.add_metric([outcome], totals[f"{name}:{outcome}"])
            yield family
        failures = CounterMetricFamily("arbiter_failures_total", FAILURES, labels=["cause"])
        for cause in get_args(Cause):
            failures.add_metric([cause], totals[f"failures_total:{cause}"])
        yield failures
        counts = accumulate(totals[f"delivery_lag_seconds:{n}"] for n in range(len(LAG_BUCKETS)))
        bounds = map(floatToGoString, LAG_BUCKETS)
        yield HistogramMetricFamily(
            "arbiter_delivery_lag_seconds",
            "From an append to its handing to a worker's live readers.",
            buckets=list(zip(bounds, counts, strict=True)),
            sum_value=totals["delivery_lag_microseconds"] / 1e6,
        )

    def as_text(self) -> bytes:
        return generate_latest(self)
