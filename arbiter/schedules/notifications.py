"""A tenant's notification stream, in which only the scheduler writes, to report each firing."""

from typing import Any

from arbiter.formats import jsontext
from arbiter.formats.times import epoch
from arbiter.schedules.models import ScheduledRun
from arbiter.store.append import Change, Write
from arbiter.store.events import NewEvent
from arbiter.store.streams import StreamRef

KIND = "notifications"
_KINDS = {"running": "run.started", "succeeded": "run.completed", "failed": "run.failed"}


def notifications_ref(tenant: str) -> StreamRef:
    return StreamRef(tenant, KIND)


def notification_write(run: ScheduledRun) -> Write:
    """Build the write that appends a scheduled run's current status to its notifications."""
    data: dict[str, Any] = {
        "kind": _KINDS[run.status],
        "task_id": run.task_id,
        "run_id": run.id,
        "agent_id": run.agent_id,
        "status": run.status,
        "started_at": epoch(run.started_at),
        "completed_at": epoch(run.completed_at),
    }
    if run.status == "succeeded":
        data["result_summary"] = run.result_summary
    elif run.status == "failed":
        data["error_message"] = run.error_message
    events = [NewEvent("notification", jsontext.dumps(data))]
    ref = notifications_ref(run.tenant)
    return Write(ref, lambda _, stream: Change(stream._replace(present=True), events), create=True)
