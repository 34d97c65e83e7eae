"""An answer on the wire, as the AI SDK's chunks; and the changes to a user's chats."""

import re
from collections.abc import Iterable
from typing import Any

from arbiter.conversations.chats import Reply
from arbiter.conversations.fold import FAILED, Fold
from arbiter.conversations.parts import Chunk
from arbiter.conversations.tree import FAILED as HAS_FAILED
from arbiter.conversations.tree import STOPPED
from arbiter.conversations.turns import Turn, fold_up_to
from arbiter.formats import jsontext
from arbiter.live.frames import Ending, Frames, PlainFrames
from arbiter.postgres.database import Queryable
from arbiter.runs.checkpoints import ASKED, REWOUND, rows_kept
from arbiter.runs.coalesce import merge_text, quoted_delta
from arbiter.store.events import Merged, Page
from arbiter.store.streams import Stream
from arbiter.streams.reading import gap_event

#: A frame's id: a run and a seq.
FRAME_ID = re.compile(r"([0-9a-f]{16}):([0-9]{1,18})")
_DONE = "data: [DONE]\n\n"
_TEXT_DELTA = '{"type":"text-delta","id":"text","delta":'
#: The SDK has no chunk that takes text back, so `openChat` reads the answer anew at this one.
_REWOUND: Chunk = {"type": "data-rewound", "data": None, "transient": True}


def render(chunks: Iterable[Chunk], last_id: str | None = None) -> str:
    """Render each chunk as a frame. The id goes on the last, so it never stands for half."""
    frames = [f"data: {jsontext.dumps(chunk)}\n\n" for chunk in chunks]
    if last_id:
        frames[-1] = f"id: {last_id}\n{frames[-1]}"
    return "".join(frames)


def stored_answer(reply: Reply) -> str:
    """Render the whole response for an answer that has ended."""
    last: Chunk = {"type": "abort" if reply.status == STOPPED else "finish"}
    if reply.status == HAS_FAILED:
        last = {"type": "error", "errorText": FAILED}
    return render([*_opening(reply), last]) + _DONE


class AnswerFrames(Frames):
    """Renders one run's answer up to its end or its next pause. Each wire has a subclass."""

    must_finish = True
    _fold: Fold

    def __init__(self, stream: Stream) -> None:
        self._request_id, self._last_seq = stream.ref.name, stream.last_seq
        self._agent = stream.details["agent"]

    def events(self, page: Page) -> str:
        frames = []
        for seq, event_type, text, _ in self._rows(page):
            # Most events only add text to an open part, and are not worth parsing.
            is_text = event_type == "text" and self._fold.is_in_text
            delta = is_text and quoted_delta(self._agent, text)
            if delta and (frame := self._render_delta(seq, delta)):
                frames.append(frame)
                continue
            if self._fold.is_checkpoint(event_type):
                # A question that has its answer already is no pause.
                self.ends_response = event_type == ASKED and seq == page.upto >= self._last_seq
            frames.append(self._render_event(page.stream, seq, event_type, jsontext.loads(text)))
            if event_type == "done" or self.ends_response:
                self.must_finish = False
        return "".join(frames)

    def closing(self, reason: Ending) -> str:
        return ""

    def _rows(self, page: Page) -> Iterable[Merged]:
        return merge_text(page)

    def _render_delta(self, seq: int, delta: str) -> str | None:
        """Render more of the open text, given as JSON, or return None if the fold must see it."""
        raise NotImplementedError

    def _render_event(self, stream: Stream, seq: int, event_type: str, data: Any) -> str:
        """Fold in an event and render it. If the run pauses there, `ends_response` is set."""
        raise NotImplementedError


class ChatFrames(AnswerFrames):
    """Renders one run's answer as the AI SDK's chunks, which depend on where the reader began."""

    def __init__(
        self, db: Queryable, opening: Reply | None, turn: Turn, stream: Stream, after: int
    ) -> None:
        """Go on after a seq. A reader that does not resume gets the `opening` first."""
        super().__init__(stream)
        self._fold, self._began_after = fold_up_to(db, turn, stream, after), after
        self._opening = _opening(opening) if opening else []

    def cut_short(self) -> str:
        return render([{"type": "error", "errorText": "The answer was cut short."}])

    def _rows(self, page: Page) -> Iterable[Merged]:
        return rows_kept([page], self._fold.withdrawn)

    def _render_delta(self, seq: int, delta: str) -> str | None:
        if self._opening:
            return None
        return f"id: {self._request_id}:{seq}\ndata: {_TEXT_DELTA}{delta}}}\n\n"

    def _render_event(self, stream: Stream, seq: int, event_type: str, data: Any) -> str:
        chunks, self._opening = self._opening + self._fold.take(stream, event_type, data), []
        if self.ends_response:
            chunks.append({"type": "finish"})
        elif event_type == REWOUND and self._fold.is_checkpoint(REWOUND) and self._has_seen(data):
            chunks.append(_REWOUND)
        frames = render(chunks, f"{self._request_id}:{seq}") if chunks else ""
        return frames + _DONE if event_type == "done" or self.ends_response else frames

    def _has_seen(self, rewound: dict[str, int]) -> bool:
        """Whether the reader has been sent any of the output that is withdrawn."""
        skipped = any(after == rewound["after_seq"] for after, _ in self._fold.withdrawn)
        return not skipped or self._began_after > rewound["after_seq"]


class NoticeFrames(PlainFrames):
    """The changes to one owner's chats. The connection is cycled, so that its login is checked."""

    shared_as = "chats"

    def __init__(self, opening_id: int, cycle_seconds: float) -> None:
        self.opening_id, self.lifetime_seconds = opening_id, cycle_seconds

    def gap(self, page: Page) -> str:
        return self.event(gap_event(page))


def _opening(reply: Reply) -> list[Chunk]:
    return [{"type": "start", "messageId": reply.message_id}, *reply.missing]
