"""A thread and its answer as AG-UI's events."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from arbiter.api.chats.agui import messages
from arbiter.api.chats.agui.messages import Event, open_calls, wire_id
from arbiter.api.chats.frames import FRAME_ID, AnswerFrames, render
from arbiter.conversations.parts import WHOLE_PARTS, Chunk, Message, is_settled, tool_name
from arbiter.conversations.turns import Turn, fold_up_to
from arbiter.formats import jsontext
from arbiter.postgres.database import Queryable
from arbiter.runs.checkpoints import APPROVAL, RESULT, REWOUND, withdrawn_of
from arbiter.store.streams import Stream

#: An AG-UI frame's id, which may also say how many frames of the next event have been sent.
COUNTED_FRAME_ID = re.compile(rf"{FRAME_ID.pattern}(?::([0-9]{{1,9}}))?")
_TEXT_CONTENT = '{"type":"TEXT_MESSAGE_CONTENT","messageId":'
_TEXT_EVENTS = {"text": "TEXT_MESSAGE", "reasoning": "REASONING_MESSAGE"}


@dataclass(frozen=True)
class ClientRun:
    """One request and its response, which AG-UI calls a run. A pause ends it."""

    thread_id: str
    run_id: str

    def event(self, kind: str, **members: Any) -> Event:
        return {"type": kind, "threadId": self.thread_id, "runId": self.run_id, **members}

    def finished(self, answer: Message, question: dict[str, Any] | None = None) -> Event:
        """Make the last event of an answer that is whole, or that waits for the page."""
        asked = [question] if question else []
        for at, call in open_calls(answer, "approval-requested"):
            about = {
                "toolCallId": wire_id(answer, at, "call"),
                "message": f"Run {tool_name(call)}?",
            }
            asked.append({"id": wire_id(answer, at, "approval"), "reason": "tool_call", **about})
        pending = [wire_id(answer, at, "call") for at, _ in open_calls(answer, "input-available")]
        outcome: dict[str, Any] = {"type": "success", "pendingToolCallIds": pending}
        if asked:
            outcome = {"type": "interrupt", "interrupts": list(map(self._bound, asked))}
        return self.event("RUN_FINISHED", outcome=outcome)

    def ended_early(self, error: str | None) -> Event:
        """Make the last event of an answer that has failed, or else was stopped."""
        if error:
            return {"type": "RUN_ERROR", "message": error}
        return self.event("RUN_FINISHED", outcome={"type": "cancelled"})

    def _bound(self, interrupt: dict[str, Any]) -> dict[str, Any]:
        """Add the metadata without which TanStack AI answers no interrupt."""
        binding = {"v": 1, "kind": "generic", "generation": 0}
        binding |= {"interruptId": interrupt["id"], "interruptedRunId": self.run_id}
        metadata = interrupt.get("metadata", {}) | {"tanstack:interruptBinding": binding}
        return interrupt | {"metadata": metadata}


def snapshots(thread: list[Message], had: list[str]) -> list[Event]:
    """Make the events that set a client right, which has messages with some ids."""
    wanted, thoughts = [thread], [name for name in had if name.endswith(":reasoning")]
    shared = len(list(takewhile(bool, (a == b["id"] for a, b in zip(had, thread, strict=False)))))
    if {message["id"] for message in thread[shared:]} & (set(had[shared:]) - set(thoughts)):
        wanted.insert(0, thread[:shared])  # A client keeps the order of the messages that it has.
    if thoughts and not any(message["role"] == "reasoning" for message in thread):
        # It also keeps its reasoning, unless a snapshot has some.
        wanted[-1] = [*thread, {"id": thoughts[-1], "role": "reasoning", "content": ""}]
    return [{"type": "MESSAGES_SNAPSHOT", "messages": each} for each in wanted]


def is_for_the_page(data: Any) -> bool:
    """Whether a question is an interrupt of its own. One about a call shows in the call's state."""
    members = data if isinstance(data, dict) else {}
    return not members.get("private") and members.get("kind") not in (APPROVAL, RESULT)


class AgUiFrames(AnswerFrames):
    """Renders one run's answer as AG-UI's events.

    They are the same for every reader that has reached a seq. So a reader is sent withdrawn output
    too, and then a snapshot without it.
    """

    def __init__(
        self,
        db: Queryable,
        client: ClientRun,
        run: tuple[Turn, Stream],
        after: int,
        earlier: Callable[[], list[Message]],
    ) -> None:
        """Go on after a seq. `earlier` loads the messages before the answer, in AG-UI's form."""
        super().__init__(run[1])
        self._db, self._client, self._earlier, self._turn = db, client, earlier, run[0]
        self._id = jsontext.loads(self._turn.base)["id"]
        self._seq, self._opening, self._sent_already = after, "", 0
        self._refold(run[1], after)

    def begin(
        self, earlier: list[Message], had: list[str] | None, restored: list[Message] | None
    ) -> None:
        """Open the client's run.

        With `had`, the ids of the client's messages, it gets `earlier` and this answer in their
        place. With `restored`, it gets the state that those stored messages and this answer hold.
        """
        state = [] if restored is None else messages.state_in([*restored, self._answer])
        thread = [] if had is None else self._thread(earlier, had)
        events = [self._client.event("RUN_STARTED"), *thread, *state]
        self._opening = render(events, f"{self._request_id}:{self._seq}")

    def resume(self, sent_already: int) -> None:
        """Leave out the first frames of the next event, which the client has."""
        self._sent_already = sent_already

    def opening(self) -> str:
        opening, self._opening = self._opening, ""
        return opening

    def cut_short(self) -> str:
        return render(
            [{"type": "RUN_ERROR", "code": "cut", "message": "The answer was cut short."}]
        )

    def _render_delta(self, seq: int, delta: str) -> str | None:
        if self._sent_already or delta == '""':
            return None
        self._seq, name = seq, jsontext.dumps(self._open["text", "text"])
        return f'id: {self._request_id}:{seq}\ndata: {_TEXT_CONTENT}{name},"delta":{delta}}}\n\n'

    def _render_event(self, stream: Stream, seq: int, event_type: str, data: Any) -> str:
        events, frames = list(self._events(stream, seq, event_type, data)), []
        for count, event in enumerate(events[self._sent_already :], self._sent_already + 1):
            place = seq if count == len(events) else f"{self._seq}:{count}"
            frames.append(render([event], f"{self._request_id}:{place}"))
        self._seq, self._sent_already = seq, 0
        return "".join(frames)

    def _events(self, stream: Stream, seq: int, event_type: str, data: Any) -> Iterator[Event]:
        chunks = self._fold.take(stream, event_type, data)
        is_rewind = event_type == REWOUND and self._fold.is_checkpoint(REWOUND)
        if is_rewind or any(chunk["type"] == "reset-step" for chunk in chunks):
            yield from self._close_all()
            had = self._thoughts
            self._refold(stream, seq)
            yield from self._thread(self._earlier(), had)
            yield from messages.state_in([self._answer])
            return
        last = chunks.pop() if event_type == "done" else None
        for chunk in chunks:
            yield from self._converted(chunk)
        if not (last or self.ends_response):
            return
        yield from self._close_all()
        if self._answer["rewinds"]:  # assistant-ui drops a message only once another has begun.
            self._refold(stream, seq)  # A reader's own fold lacks some text, or has it twice.
            whole = self._answer | self._fold.draft.message()
            yield from snapshots(self._earlier() + messages.shown([whole]), [])
        if last and last["type"] != "finish":
            yield self._client.ended_early(last.get("errorText"))
        else:
            yield self._client.finished(self._answer, None if last else self._question(seq, data))

    def _converted(self, chunk: Chunk) -> Iterator[Event]:
        kind, draft = chunk["type"], self._fold.draft
        family, _, step = kind.partition("-")
        if family in _TEXT_EVENTS and step in ("start", "delta", "end"):
            key = family, str(chunk.get("id"))
            if step != "delta" and key in self._open:
                yield from self._close(key)
            if step == "start":
                yield from self._start(key, len(draft.parts) - 1)
            elif step == "delta":
                yield from self._delta(key, chunk["delta"])
        elif family == "tool" and (call := draft.find_call(chunk.get("toolCallId"))):
            yield from self._call(self._position(call))
        elif family == "data" or kind in (*WHOLE_PARTS, "error"):
            yield messages.data_event(chunk)

    def _start(self, key: tuple[str, str], at: int) -> Iterator[Event]:
        name = self._open[key] = wire_id(self._answer, at, key[0])
        if key[0] == "reasoning":
            self._thoughts.append(name)
            yield {"type": "REASONING_START", "messageId": name}
        role = "assistant" if key[0] == "text" else "reasoning"
        yield {"type": f"{_TEXT_EVENTS[key[0]]}_START", "messageId": name, "role": role}

    def _delta(self, key: tuple[str, str], delta: str) -> Iterator[Event]:
        if delta:
            kind = f"{_TEXT_EVENTS[key[0]]}_CONTENT"
            yield {"type": kind, "messageId": self._open[key], "delta": delta}

    def _close(self, key: tuple[str, str]) -> Iterator[Event]:
        name = self._open.pop(key)
        yield {"type": f"{_TEXT_EVENTS[key[0]]}_END", "messageId": name}
        if key[0] == "reasoning":
            yield {"type": "REASONING_END", "messageId": name}

    def _close_all(self) -> Iterator[Event]:
        for key in sorted(self._open):
            yield from self._close(key)

    def _call(self, at: int) -> Iterator[Event]:
        """Yield a call once its arguments are complete, and its result once it has one."""
        parts, named = self._fold.draft.parts, {"toolCallId": wire_id(self._answer, at, "call")}
        if at not in self._calls and messages.has_input(parts[at]):
            self._calls.add(at)
            owner = wire_id(self._answer, messages.owner_of(parts, at))
            about = {"toolCallName": tool_name(parts[at]), "parentMessageId": owner}
            arguments = messages.as_text(parts[at].get("input", {}))
            yield {"type": "TOOL_CALL_START", **named, **about}
            yield {"type": "TOOL_CALL_ARGS", **named, "delta": arguments}
            yield {"type": "TOOL_CALL_END", **named}
        if is_settled(parts[at]):
            about = {"messageId": wire_id(self._answer, at, "result"), "role": "tool"}
            content = messages.result(parts[at])["content"]
            yield {"type": "TOOL_CALL_RESULT", **named, **about, "content": content}

    def _question(self, seq: int, asked: dict[str, Any]) -> dict[str, Any] | None:
        """Make the interrupt of a `run.ask`, if the page is to answer that."""
        if not is_for_the_page(data := asked["data"]):
            return None
        words = data.get("message") if isinstance(data, dict) else data
        return {
            "id": f"{self._request_id}:{seq}:question",
            "reason": "input_required",
            "message": words if isinstance(words, str) else asked["name"],
            "metadata": {"name": asked["name"], "data": data},
        }

    def _thread(self, earlier: list[Message], had: list[str]) -> Iterator[Event]:
        """Yield the thread as it stands. An open part is empty in it, and is streamed anew."""
        yield from snapshots(earlier + messages.shown([self._answer]), had)
        for key, (part, deltas) in self._fold.draft.open.items():
            yield from self._start(key, self._position(part))
            yield from self._delta(key, "".join(deltas))

    def _refold(self, stream: Stream, seq: int) -> None:
        """Take the state of a reader that has had the events up to a seq."""
        known = [withdrawn for withdrawn in withdrawn_of(stream) if withdrawn[1] < seq]
        self._fold = fold_up_to(
            self._db, self._turn, stream.with_details(withdrawn=known), seq, keeps_text=True
        )
        draft = self._fold.draft
        self._answer = {"id": self._id, "role": "assistant", "parts": draft.parts}
        self._answer["rewinds"] = len(known)
        self._calls = {at for at, part in enumerate(draft.parts) if messages.has_input(part)}
        kinds = enumerate(part.get("type") for part in draft.parts)
        self._thoughts = [
            wire_id(self._answer, at, kind) for at, kind in kinds if kind == "reasoning"
        ]
        self._open = {
            key: wire_id(self._answer, self._position(part), key[0])
            for key, (part, _) in draft.open.items()
        }

    def _position(self, part: object) -> int:
        parts = self._fold.draft.parts
        return next(at for at in reversed(range(len(parts))) if parts[at] is part)
