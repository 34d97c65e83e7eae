"""A run's time line: its attempts, steps and questions, each as a span of time."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from arbiter.formats import jsontext
from arbiter.postgres.database import Queryable
from arbiter.runs.checkpoints import ANSWERED, ASKED, DONE, FAILED, STARTED, STEP
from arbiter.store.events import Filter, Page
from arbiter.store.ranges import read_up_to
from arbiter.store.streams import Stream

MAX_EVENTS = 10_000
ERROR_CHARACTERS = 4000

_MARKS = Filter(frozenset({"resumed", STEP, ASKED, ANSWERED}))
# A step's result is private. Only a failure's words are read.
_UNUSUAL_STEPS = f"""
SELECT name, occurrence, state, CASE WHEN state = '{FAILED}' THEN result END
FROM arbiter.run_steps WHERE stream_id = %s AND occurrence > 0 AND state <> '{DONE}'
"""


@dataclass
class Span:
    """An attempt, a step or a question. Times are epoch milliseconds."""

    kind: str
    name: str
    state: str
    started_at: int
    #: None while it is still going.
    ended_at: int | None = None
    error: str | None = None
    #: For a question about a tool call, the tool's name.
    tool: str | None = None

    def end(self, state: str, at: int | None) -> None:
        """End the span, unless it has ended."""
        if self.ended_at is None:
            self.state, self.ended_at = state, at


def timeline(db: Queryable, run: Stream) -> tuple[list[Span], bool]:
    """List a run's spans in the order of their starts, and say whether later ones are left out.

    Only a step's end is stored, so its span begins at the attempt, step or answer before it.
    """
    spans = [attempt := Span("attempt", "1", "running", since := run.created_at)]
    page, has_more = read_up_to(db, run.ref, 0, MAX_EVENTS, _MARKS, run.last_seq)
    unusual = {(row[0], row[1]): row[2:] for row in db.query(_UNUSUAL_STEPS, [run.id])}
    calls: Counter[str] = Counter()
    for event_type, data, at in _marks(page):
        if event_type == "resumed":
            _pause(attempt, spans[-1])
            attempt.end("interrupted", at)
            spans.append(attempt := Span("attempt", str(data["attempt"]), "running", at))
        elif event_type == STEP:
            calls[name := data["name"]] += 1
            state, failure = unusual.pop((name, calls[name]), ("completed", None))
            error = failure and json.loads(failure)[0][:ERROR_CHARACTERS]
            spans.append(Span("step", name, state, since, at, error))
        elif event_type == ASKED:
            tool = data["data"].get("tool") if isinstance(data.get("data"), dict) else None
            spans.append(
                Span("question", data["name"], "waiting", at, tool=str(tool) if tool else None)
            )
        else:
            spans[-1].end(_verdict(data), at)
        since = at
    if not has_more:
        _pause(attempt, spans[-1])
        begun = [name for (name, _), (state, _) in unusual.items() if state == STARTED]
        spans += [Span("step", name, "running", since) for name in begun]
        for span in spans if run.closed else ():
            span.end(run.details["state"], run.closed_at)
    return spans, has_more


def _marks(page: Page) -> Iterator[tuple[str, dict[str, Any], int]]:
    """Yield each event's type, data and time, unless an agent has only borrowed that type."""
    is_durable = page.stream.details.get("durable")
    for event, at in zip(page, page.times, strict=True):
        members = data if isinstance(data := jsontext.loads(event.data), dict) else {}
        if event.type == "resumed":
            is_ours = isinstance(members.get("attempt"), int)
        else:
            is_ours = bool(is_durable) and isinstance(members.get("name"), str)
        if is_ours:
            yield event.type, members, at


def _pause(attempt: Span, last: Span) -> None:
    """End an attempt at its last span, if that is a question whose answer it had to wait for."""
    if last.kind == "question" and last.ended_at != last.started_at:
        attempt.end("paused", last.started_at)


def _verdict(answered: dict[str, object]) -> str:
    value = answered.get("value")
    if isinstance(value, dict) and isinstance(value.get("approved"), bool):
        return "approved" if value["approved"] else "denied"
    return "expired" if answered.get("expired") else "answered"
