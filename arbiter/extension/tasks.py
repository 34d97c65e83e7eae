"""Runs and logs that a host's own task writes, and waiting for a run's end."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from arbiter.api.job_logs.schemas import OpenRun, TaskPath
from arbiter.api.runs.schemas import OpenRequest
from arbiter.client.writers import LogWriter, RunWriter, writing_log, writing_run
from arbiter.errors import Conflict, Invalid, NotFound
from arbiter.extension.target import Target
from arbiter.formats.checks import NewEvent, payload
from arbiter.host_sessions import AnySession
from arbiter.job_logs import writes as logs
from arbiter.job_logs.lines import Line, Lines
from arbiter.runs.checkpoints import check_name, waiting_of
from arbiter.runs.plans import open_for_producer, run_ref
from arbiter.runs.records import Result
from arbiter.store.append import Plan, Write
from arbiter.store.retrying import retried
from arbiter.store.streams import StreamRef
from arbiter.web.inputs import load

#: How long a task's writes wait for a database that is away, as the client's do.
PATIENCE_SECONDS = 60
LONGEST_POLL_SECONDS = 0.25


def open_run(target: Target, lease_seconds: float) -> str:
    given = load(OpenRequest(), {"lease_seconds": lease_seconds}, "open_run")
    return str(
        target.on_log(partial(open_for_producer, tenant=target.tenant, **given))["request_id"]
    )


def write_run(target: Target, request_id: str) -> AbstractContextManager[RunWriter]:
    ref = _run(target, request_id)

    def store(events: list[NewEvent]) -> None:
        retried(
            lambda once: target.produce(ref, events, once if events else None), PATIENCE_SECONDS
        )

    return writing_run(request_id, store, target.to_json)


@contextmanager
def write_log(target: Target, task: str, lease_seconds: float) -> Iterator[LogWriter]:
    load(TaskPath(), {"taskName": task}, "write_log")
    given = load(OpenRun(), {"lease_seconds": lease_seconds}, "write_log")
    run_id = target.on_log(lambda log: logs.open_log(log, target.tenant, task, **given))["id"]
    ref = logs.log_ref(target.tenant, task, run_id)

    def write(plan: Plan, repeatable: bool = False) -> None:
        retried(
            lambda once: target.write([Write(ref, plan, once=None if repeatable else once)]),
            PATIENCE_SECONDS,
        )

    def store(lines: list[dict[str, Any]]) -> None:
        write(
            partial(logs.append_plan, Lines([Line(**line) for line in lines])), repeatable=not lines
        )

    def end(exit_code: int) -> None:
        write(partial(logs.end_plan, "ended", exit_code))

    with writing_log(run_id, store, end, lease_seconds) as log:
        yield log


def cancel(target: Target, request_id: str) -> bool:
    try:
        target.cancel(_run(target, request_id))
    except (Conflict, NotFound):
        return False
    return True


def answer(
    target: Target, request_id: str, name: str, value: Any, session: AnySession | None
) -> bool:
    text = payload(value, "value", target.to_json)
    return target.answer(_run(target, request_id), check_name(name), text, session)


def result(target: Target, request_id: str, timeout: float | None) -> Result:
    """Wait for a run's end. It polls, since a script has no listener and should need none."""
    ref, pause = _run(target, request_id), 0.01
    until = time.monotonic() + (float("inf") if timeout is None else timeout)
    while not (stream := target.find(ref)).closed and (left := until - time.monotonic()) > 0:
        if target.is_captured and waiting_of(stream):  # Only the test itself can answer.
            break
        time.sleep(min(pause, left))
        pause = min(pause * 1.5, LONGEST_POLL_SECONDS)
    return target.result(stream)


def _run(target: Target, request_id: str) -> StreamRef:
    if not isinstance(request_id, str) or not request_id:
        raise Invalid("request_id", "must be the id of a run")
    return run_ref(target.tenant, request_id)
