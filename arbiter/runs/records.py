"""Summaries of a run, built from its stream: its description, its result and its output."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from arbiter.formats import jsontext
from arbiter.formats.output import Event
from arbiter.runs.checkpoints import rows_kept, waiting_for, waiting_of, withdrawn_of
from arbiter.store.events import Page
from arbiter.store.streams import Stream

#: The types of a run's events that the server writes, and not the agent.
SERVERS_TYPES = frozenset({"request_received", "stream_start", "stream_end", "resumed", "done"})


def describe_request(stream: Stream) -> dict[str, Any]:
    """Describe a run as the routes do."""
    details, question = stream.details, waiting_for(stream)
    if question and (kind := waiting_of(stream)["kind"]):  # Any question's data could name a kind.
        question["kind"] = kind
    return {
        "request_id": stream.ref.name,
        "agent_id": details["agent"],
        "state": details["state"],
        "started_at": stream.created_at // 1000,
        "completed_at": (stream.closed_at or 0) // 1000,
        "error_message": details.get("error", ""),
        "finish_reason": details.get("finish_reason"),
        "last_seq": stream.last_seq,
        "waiting_for": question,
    }


@dataclass(frozen=True)
class Result:
    """A run's state, text and error, as `Arbiter.result` returns them.

    :param state: `running`, `completed`, `failed` or `canceled`.
    :param text: All the text that the run has produced so far.
    :param error: Why the run failed or was cancelled, or None.
    :param waiting_for: While a durable run is paused, its question as `{"name", "data",
        "expires_at"}`. Otherwise None.
    """

    state: str
    text: str
    error: str | None
    waiting_for: dict[str, Any] | None = None


def result_of(stream: Stream, pages: Iterable[Page]) -> Result:
    """Build a run's Result from its events. Without text events, the text is `done`'s content."""
    text, content = [], ""
    for row in rows_kept(pages, withdrawn_of(stream)):
        if row.type == "text":
            text.append(jsontext.loads(row.data)["delta"])
        elif row.type == "done":  # A producer may send its whole answer there, and no text.
            content = jsontext.loads(row.data).get("content")
    details = stream.details
    whole = "".join(text) or (content if isinstance(content, str) else "")
    return Result(details["state"], whole, details.get("error") or None, waiting_for(stream))


def stored_output(pages: Iterable[Page]) -> tuple[str, list[Event]]:
    """Return what a run's agent has yielded so far: its text, and its other events."""
    text, events = [], []
    for row in rows_kept(pages, ()):
        if row.type == "text":
            text.append(json.loads(row.data)["delta"])
        elif row.type not in SERVERS_TYPES:
            events.append(Event(row.type, json.loads(row.data)))
    return "".join(text), events
