"""How a job log begins, grows and ends. Line `n` is the event with seq `n + 1`."""

from functools import partial
from typing import Any

from ulid import ULID

from arbiter.errors import Conflict
from arbiter.formats import jsontext
from arbiter.job_logs.lines import Lines
from arbiter.job_logs.records import describe_log
from arbiter.postgres.database import Transaction
from arbiter.runtime import Service
from arbiter.store.append import Change
from arbiter.store.events import NewEvent
from arbiter.store.idempotency import Idempotency
from arbiter.store.leases import end_lapsed
from arbiter.store.log import Store
from arbiter.store.streams import Stream, StreamRef

KIND = "log"


def log_ref(tenant: str, task_name: str, run_id: str) -> StreamRef:
    return StreamRef(tenant, KIND, f"{task_name}/{run_id}")


def open_log(
    log: Store,
    tenant: str,
    task_name: str,
    lease_seconds: float,
    max_lines: int | None,
    once: Idempotency | None = None,
) -> Any:
    def plan(_tx: Transaction, stream: Stream) -> Change:
        stream = stream._replace(
            present=True, folder=task_name, lease_seconds=lease_seconds, max_events=max_lines
        ).with_details(status="running", exit_code=None)
        return Change(stream, (), describe_log(stream))

    return log.create(log_ref(tenant, task_name, str(ULID())), plan, once)


def append_plan(lines: Lines, _tx: Transaction, stream: Stream) -> Change:
    """The plan that appends lines to a log and renews its lease. There may be no lines."""
    first = _running(stream).last_seq
    answer = {"first_line": first, "last_line": first + lines.count - 1}
    return Change(stream, lines.events(first, stream.now), answer)


def end_plan(status: str, exit_code: int | None, _tx: Transaction, stream: Stream) -> Change:
    done: dict[str, Any] = {"final_line": _running(stream).last_seq - 1, "status": status}
    closed = stream.close().with_details(status=status, exit_code=exit_code)
    return Change(closed, [NewEvent("done", jsontext.dumps(done))])


def _running(stream: Stream) -> Stream:
    if stream.or_not_found().closed:
        raise Conflict(f"the run is over, with the status {stream.details['status']}")
    return stream


class JobLogLeases(Service):
    """Ends the logs whose producer has let its lease lapse."""

    def start(self) -> None:
        interrupt = partial(end_plan, "interrupted", None)
        log = self.runtime.log
        self.runtime.jobs.every(1, partial(end_lapsed, log.db, KIND, interrupt, log.append_alone))
