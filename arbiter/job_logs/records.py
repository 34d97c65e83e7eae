"""The summary of a job log that the API returns."""

from typing import Any

from arbiter.formats.times import rfc3339
from arbiter.store.streams import Stream


def total_lines(stream: Stream) -> int:
    return stream.last_seq - stream.closed  # The last event of a finished log is its done.


def describe_log(stream: Stream) -> dict[str, Any]:
    return {
        "id": stream.ref.name.partition("/")[2],
        "task_name": stream.folder,
        **stream.details,
        "started_at": rfc3339(stream.created_at),
        "ended_at": stream.closed_at and rfc3339(stream.closed_at),
        "total_lines": total_lines(stream),
        "max_lines": stream.max_events,
    }
