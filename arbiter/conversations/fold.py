"""Folding a run's events into an assistant's message.

Each event becomes some of the AI SDK's chunks, and the message is what those chunks build. So what
a client is sent and what is stored cannot disagree.

The SDK's client fails at a delta outside its part, and at the result of a call that it has not
seen. An event that would break those rules is sent as plain data. And the client posts again
whenever the last step of a message has calls that are all settled. So whatever follows such calls,
even the message's end, begins a new step.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from arbiter.conversations.parts import (
    TOOL_STATES,
    Chunk,
    Draft,
    Message,
    Part,
    about,
    is_settled,
    some,
    waits_for_page,
)
from arbiter.formats import jsontext
from arbiter.runs.checkpoints import (
    ANSWERED,
    APPROVAL,
    ASKED,
    RESULT,
    REWOUND,
    STEP,
    rows_kept,
    withdrawn_of,
)
from arbiter.store.events import Page
from arbiter.store.streams import Stream

FAILED = "The answer failed."
TOOL_FAILED = "The tool failed."
NO_RESULT = "The answer ended before this call had a result. It may have run."
#: The namespace, in a call's `providerMetadata`, of what its model wants to be sent back.
FOR_THE_MODEL = "arbiter"

_SILENT = frozenset({"request_received", "stream_start", "stream_end", "resumed"})
_OPENS_A_CALL = ("tool-input-start", "tool-input-available", "tool-input-error")
_BEGINS_A_STEP = ("text-start", "reasoning-start", *_OPENS_A_CALL)


class Fold:
    """Turns one run's events into chunks, and keeps the message that they build.

    `base` is the message that the run continues, or an empty one. Without `keeps_text`, the deltas
    are not kept, for a reader that only passes them on.
    """

    def __init__(self, base: Message, dynamic_tools: bool, run: Stream, keeps_text: bool) -> None:
        self._is_durable, self.withdrawn = bool(run.details.get("durable")), withdrawn_of(run)
        #: By its question's name, the id of each call that a durable run waits for.
        self._asked: dict[str, str] = {}
        self.draft, self._id = Draft(base), base.get("id")
        self._dynamic_tools, self._keeps_text = dynamic_tools, keeps_text
        #: The kind of the part that the agent's plain deltas go on with. It is also the part's id.
        self._streaming: str | None = None

    def take(self, stream: Stream, event_type: str, data: Any) -> list[Chunk]:
        """Fold in the next event, and return its chunks."""
        chunks = []
        for chunk in self._chunks(stream, event_type, data):
            if chunk["type"] in _BEGINS_A_STEP and self._step_is_over(chunk):
                chunks.append(self._add({"type": "start-step"}))
            chunks.append(self._add(chunk))
        return chunks

    def take_pages(self, pages: Iterable[Page]) -> None:
        for page in pages:
            for _, event_type, data, _ in rows_kept([page], self.withdrawn):
                self.take(page.stream, event_type, jsontext.loads(data))

    @property
    def is_in_text(self) -> bool:
        """Whether a text event would only add a `text-delta` to the part that is open."""
        return self._streaming == "text"

    def is_checkpoint(self, event_type: str) -> bool:
        return self._is_durable and event_type in (STEP, ASKED, ANSWERED, REWOUND)

    def _add(self, chunk: Chunk) -> Chunk:
        if self._keeps_text or "delta" not in chunk:
            self.draft.add(chunk)
        return chunk

    def _chunks(self, stream: Stream, event_type: str, data: Any) -> Iterator[Chunk]:
        """Yield an event's chunks. Each is applied to the draft before the next is made."""
        if event_type == "request_received":
            yield from self._denials()
        if event_type in _SILENT:
            return
        members = data if isinstance(data, dict) else {}
        is_delta = event_type in ("text", "reasoning") and isinstance(members.get("delta"), str)
        if self._streaming and not (is_delta and event_type == self._streaming):
            yield {"type": f"{self._streaming}-end", "id": self._streaming}
            self._streaming = None
        if is_delta:
            if not self._streaming:
                self._streaming = event_type
                yield {"type": f"{event_type}-start", "id": event_type}
            yield {"type": f"{event_type}-delta", "id": event_type, "delta": members["delta"]}
        elif self.is_checkpoint(event_type):
            yield from self._checkpoint(event_type, members)
        elif event_type == "done":
            yield from self._ending(stream, members)
        elif event_type == "ui" and members.get("type") in ("start", "finish", "abort"):
            # The message's id and its end are the run's to say.
            if members.get("messageMetadata") is not None:
                yield {"type": "message-metadata", **some(members, "messageMetadata")}
            if members.get("finishReason") not in (None, "stop"):
                yield {"type": "message-metadata", "messageMetadata": some(members, "finishReason")}
        else:
            yield self._special(event_type, members) or {"type": f"data-{event_type}", "data": data}

    def _checkpoint(self, event_type: str, data: dict[str, Any]) -> Iterator[Chunk]:
        """Yield what a durable run's question, or its answer, does to the call that it is about."""
        if event_type == ASKED:
            asked = data["data"] if isinstance(data["data"], dict) else {}
            call = self.draft.find_call(asked.get("id"))
            if call and not is_settled(call) and asked.get("kind") in (APPROVAL, RESULT):
                self._asked[data["name"]] = call["toolCallId"]
                if asked["kind"] == APPROVAL:
                    yield about(call, "tool-approval-request", approvalId=data["name"])
            yield from self._after_calls()
        elif event_type == ANSWERED and data["name"] in self._asked:
            call, value = self.draft.find_call(self._asked.pop(data["name"])), data.get("value")
            answer = value if isinstance(value, dict) else {}
            if call and "approval" in call:  # Only version 7 has a chunk for the decision itself.
                decision = call["approval"] | some(answer, "approved")
                decision |= some(answer, "reason") if isinstance(answer.get("reason"), str) else {}
                call |= {"state": "approval-responded", "approval": decision}
                yield from self._denials()
            elif call:
                result = some(answer, "output", "error") | {"id": call["toolCallId"]}
                yield from filter(None, [self._special("tool_result", result)])

    def _after_calls(self) -> Iterator[Chunk]:
        """Yield an empty step, if the client would otherwise post again at the response's end."""
        calls = self.draft.calls(in_last_step=True)
        if self._step_is_over() and not all(
            c.get("providerExecuted") and "approval" not in c for c in calls
        ):
            yield from last_step(self._id)

    def _special(self, event_type: str, data: dict[str, Any]) -> Chunk | None:
        """Make the chunk of a call, a result or a `ui` event, if the client could take it."""
        call_id = data.get("id")
        if event_type == "ui":
            return self._checked(data)
        if not (isinstance(call_id, str) and call_id):
            return None
        if event_type == "tool_call" and isinstance(data.get("kind"), str):
            chunk = {
                "type": "tool-input-available",
                "toolCallId": call_id,
                "toolName": data["kind"],
            }
            chunk["input"] = _parsed(data.get("arguments"))
            if data.get("server") is True:
                chunk["providerExecuted"] = True
            if extra := some(data, "extra_content"):
                chunk["providerMetadata"] = {FOR_THE_MODEL: extra}
            return chunk | ({"dynamic": True} if self._dynamic_tools else {})
        if event_type == "tool_result" and (call := self.draft.find_call(call_id)):
            return result_chunk(call, data)
        return None

    def _checked(self, chunk: Chunk) -> Chunk | None:
        """Pass on an agent's own chunk, unless the part that it is about does not exist."""
        if not isinstance(kind := chunk.get("type"), str):
            return None
        family, _, step = kind.partition("-")
        if family in ("text", "reasoning") and step in ("delta", "end"):
            is_whole = step == "end" or isinstance(chunk.get("delta"), str)
            return chunk if is_whole and (family, str(chunk.get("id"))) in self.draft.open else None
        if kind == "finish-step" and self.draft.open:
            return None  # Before version 7, the client would forget the open parts.
        if kind == "tool-approval-response":
            return chunk if self.draft.find_approval(chunk.get("approvalId")) else None
        if kind in _OPENS_A_CALL or not (kind in TOOL_STATES or kind == "tool-input-delta"):
            return chunk
        call = self.draft.find_call(chunk.get("toolCallId"))
        return call and chunk | about(call, kind)

    def _step_is_over(self, next_chunk: Chunk | None = None) -> bool:
        """Whether the last step's calls are all settled, or the next chunk would overwrite one."""
        calls = list(self.draft.calls(in_last_step=True))
        if next_chunk and (same := self.draft.find_call(next_chunk.get("toolCallId"), True)):
            return bool(same["state"] != "input-streaming")
        return bool(calls) and all(map(is_settled, calls))

    def _denials(self) -> Iterator[Chunk]:
        for call in list(self.draft.calls()):
            if call.get("state") == "approval-responded" and not _is_approved(call):
                yield about(call, "tool-output-denied")

    def _ending(self, stream: Stream, done: dict[str, Any]) -> Iterator[Chunk]:
        completed = stream.details["state"] == "completed"
        for family, part_id in list(self.draft.open):
            yield {"type": f"{family}-end", "id": part_id}
        for call in reversed(list(self.draft.calls())):
            # An earlier call with the same id cannot be named any more.
            named = self.draft.find_call(call["toolCallId"]) is call
            if named and not is_settled(call) and not (completed and waits_for_page(call)):
                yield closing(call, NO_RESULT)
        yield from self._after_calls()
        if error := error_of(stream):
            yield {"type": "error", "errorText": error}
        elif reason := done.get("finish_reason"):  # Early clients refuse a `finishReason` member.
            yield {"type": "finish", "messageMetadata": {"finishReason": reason}}
        else:
            yield {"type": "finish" if completed else "abort"}


def result_chunk(call: Part, result: dict[str, Any]) -> Chunk:
    """Make the chunk of a `tool_result`. A `private` error's words are kept from the user."""
    if (error := result.get("error")) is None:
        return about(call, "tool-output-available", output=result.get("output"))
    text = error if isinstance(error, str) else jsontext.dumps(error)
    return about(
        call, "tool-output-error", errorText=TOOL_FAILED if result.get("private") else text
    )


def closing(call: Part, why: str) -> Chunk:
    """Make the chunk that settles a call which will get no result."""
    if call.get("state") == "approval-requested":
        return about(call, "tool-output-denied")
    return about(call, "tool-output-error", errorText=why)


def last_step(message_id: object) -> list[Chunk]:
    """Make the chunks of an empty step. The client shows a step only at its next change."""
    return [{"type": "start-step"}, {"type": "start", "messageId": message_id}]


def error_of(stream: Stream) -> str | None:
    """Return the error to show a chat's user if the run has failed, and otherwise None."""
    details = stream.details
    if details.get("state") != "failed":
        return None
    return FAILED if details.get("private_error") else details["error"] or FAILED


def _is_approved(call: Part) -> bool:
    return isinstance(call.get("approval"), dict) and call["approval"].get("approved") is True


def _parsed(arguments: Any) -> Any:
    """Parse a tool call's arguments. Text that is not valid JSON stays the text that it is."""
    if not isinstance(arguments, str):
        return {} if arguments is None else arguments
    return jsontext.value_or_text(arguments) if jsontext.NOT_SPACE.search(arguments) else {}
