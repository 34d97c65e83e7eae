"""A durable run's checkpoints: the rows of its steps and questions, and their events.

These work on any `Store`. What a lost attempt sent after its last checkpoint is *withdrawn*. The
stream's details list those ranges of seqs, and whatever sums a run up passes over them.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from arbiter.errors import Conflict, Invalid
from arbiter.formats import jsontext
from arbiter.formats.jsontext import Verbatim
from arbiter.runs.coalesce import merge_text
from arbiter.store.events import Merged, NewEvent, Page
from arbiter.store.streams import Stream

STEP, ASKED, ANSWERED, REWOUND = "run.step", "run.asked", "run.answered", "run.rewound"
#: The events after which nothing that came before can be withdrawn any more.
BOUNDARIES = ("stream_start", "resumed", STEP, ASKED, ANSWERED)
#: The `kind` in the data of a tool call's question: whether it may run, or what it returned.
APPROVAL, RESULT = "approval", "result"
#: A question's data is in its stream's row while it waits, so each reader loads it.
MAX_QUESTION_CHARACTERS = 2**20

STARTED, DONE, FAILED, IN_DOUBT, QUESTION = "started", "done", "failed", "in doubt", "asked"


class Step(NamedTuple):
    """A step or a question of a durable run, as it is stored."""

    name: str
    #: Which call with that name it is, from 1. A question has 0.
    occurrence: int
    #: Its place among the run's checkpoints, from 1. It is 0 until it has an event.
    position: int = 0
    state: str = STARTED
    #: As JSON: the result, a failure's error, or a question's data.
    result: str = "null"


class Question(NamedTuple):
    """What a run asks."""

    name: str
    #: JSON text.
    data: str
    timeout_ms: int | None = None
    #: APPROVAL or RESULT, if it is about a tool call.
    kind: str | None = None


def server_event(event_type: str, data: object) -> NewEvent:
    return NewEvent(event_type, jsontext.dumps(data))


def refuse_if_finished(stream: Stream) -> None:
    if stream.closed:
        raise Conflict(f"the request has finished: it is {stream.details['state']}")


def check_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch("[^\0-\x1f\ud800-\udfff]{1,300}", name):
        raise Invalid("name", "must be 1 to 300 characters, with no control character")
    return name


def asking(stream: Stream, question: Question, early: str | None) -> tuple[Stream, list[NewEvent]]:
    """Ask a question. Unless it has an `early` answer, the stream then waits, with no owner."""
    name, data, timeout_ms, kind = question
    due = None if timeout_ms is None else stream.now + timeout_ms
    waiting = {"name": name, "data": data, "due": due, "kind": kind}
    asked = server_event(ASKED, _shown(waiting, Verbatim(data)))
    if early is not None:
        return stream, [asked, _answered(name, early)]
    return stream.with_details(fence=None, waiting=waiting), [asked]


def answering(stream: Stream, name: str, value: str | None) -> tuple[Stream, list[NewEvent]]:
    """End the wait for a question, if the stream waits for it. A value of None is its expiry."""
    if waiting_of(stream).get("name") != name:
        return stream, []
    return stream.with_details(waiting=None, woken_at=stream.last_seq + 1), [_answered(name, value)]


def check_answer(stream: Stream, name: str, value: str) -> str | None:
    """Check an answer to a question that has none, and return it, or None if it is too late."""
    refuse_if_finished(stream)
    if stream.lease_seconds is not None or stream.details.get("durable") is False:
        raise Conflict("the request's agent is not durable, and so asks nothing")
    waiting, given = waiting_of(stream), jsontext.loads(value)
    members = given if isinstance(given, dict) else {}
    if waiting.get("name") != name:
        if "approved" in members and re.search(r":\d+\Z", name):
            raise Conflict(f"the approval {name!r} has not been asked for")
        return value
    if waiting["kind"] == APPROVAL and not isinstance(members.get("approved"), bool):
        raise Invalid("value", 'must be like {"approved": true}, and may have a "reason"')
    if waiting["kind"] == RESULT and not members.keys() & {"output", "error"}:
        raise Invalid("value", 'must have the "output" of the tool, or an "error"')
    return None if waiting["due"] is not None and waiting["due"] <= stream.now else value


def waiting_of(stream: Stream) -> dict[str, Any]:
    """Return what a paused run's stream holds about its question. Any other has {}."""
    is_open = stream.present and not stream.closed
    return (is_open and stream.details.get("waiting")) or {}


def waiting_for(stream: Stream) -> dict[str, Any] | None:
    """Describe the question that a run waits for, if it is paused."""
    waiting = waiting_of(stream)
    return _shown(waiting, json.loads(waiting["data"])) if waiting else None


def rewinding(stream: Stream, boundary: int) -> tuple[Stream, list[NewEvent]]:
    """Withdraw what follows the seq of the last of the `BOUNDARIES`, if anything does."""
    if boundary >= stream.last_seq:
        return stream, []
    withdrawn = [*withdrawn_of(stream), [boundary, stream.last_seq]]
    return stream.with_details(withdrawn=withdrawn), [
        server_event(REWOUND, {"after_seq": boundary})
    ]


def withdrawn_of(stream: Stream) -> list[list[int]]:
    """List a run's withdrawn output, each range as the seq before it and its last seq."""
    return stream.details.get("withdrawn") or []


def rows_kept(pages: Iterable[Page], withdrawn: Sequence[Sequence[int]]) -> Iterator[Merged]:
    """Yield a run's events less those withdrawn, with adjacent text merged."""
    for page in pages:
        for row in merge_text(page):
            if not (withdrawn and any(after < row.seq <= last for after, last in withdrawn)):
                yield row


def _shown(waiting: dict[str, Any], data: Any) -> dict[str, Any]:
    expires_at = waiting["due"] and math.ceil(waiting["due"] / 1000)
    return {"name": waiting["name"], "data": data, "expires_at": expires_at}


def _answered(name: str, value: str | None) -> NewEvent:
    outcome = {"expired": True} if value is None else {"value": Verbatim(value)}
    return server_event(ANSWERED, {"name": name} | outcome)
