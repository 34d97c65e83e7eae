"""An answer on the wire, as the AI SDK's chunks; and the changes to a user's chats."""

from collections.abc import Iterable

from arbiter.conversations.chats import Reply
from arbiter.conversations.fold import FAILED
from arbiter.conversations.parts import Chunk
from arbiter.conversations.tree import FAILED as HAS_FAILED
from arbiter.conversations.tree import STOPPED
from arbiter.conversations.turns import Turn, fold_up_to
from arbiter.formats import jsontext
from arbiter.live.frames import Ending, Frames, PlainFrames, frame
from arbiter.postgres.database import Queryable
from arbiter.runs.checkpoints import ASKED, REWOUND, rows_kept
from arbiter.runs.coalesce import quoted_delta
from arbiter.store.events import Page
from arbiter.store.streams import Stream
from arbiter.streams.reading import gap_event

_DONE = "data: [DONE]\n\n"
_TEXT_DELTA = '{"type":"text-delta","id":"text","delta":'
#: The SDK has no chunk that takes text back, so `openChat` reads the answer anew at this one.
_REWOUND: Chunk = {"type": "data-rewound", "data": None, "transient": True}


def stored_answer(reply: Reply) -> str:
    """Render the whole response for an answer that has ended."""
    last: Chunk = {"type": "abort" if reply.status == STOPPED else "finish"}
    if reply.status == HAS_FAILED:
        last = {"type": "error", "errorText": FAILED}
    return "".join(_frames([*_opening(reply), last])) + _DONE


class ChatFrames(Frames):
    """The frames of one run's answer. They depend on where the reader began, so none are shared."""

    must_finish = True

    def __init__(
        self, db: Queryable, opening: Reply | None, turn: Turn, stream: Stream, after: int
    ) -> None:
        """Go on after a seq. A reader that does not resume gets the `opening` first."""
        self._fold = fold_up_to(db, turn, stream, after)
        self._agent = stream.details["agent"]
        self._opening = _opening(opening) if opening else []
        self._began_after, self._last_seq = after, stream.last_seq

    def events(self, page: Page) -> str:
        frames = []
        for seq, event_type, text, _ in rows_kept([page], self._fold.withdrawn):
            # Most events are these, and are not worth parsing.
            is_text = event_type == "text" and self._fold.is_in_text and not self._opening
            if is_text and (delta := quoted_delta(self._agent, text)):
                frames.append(f"id: {page.stream.ref.name}:{seq}\ndata: {_TEXT_DELTA}{delta}}}\n\n")
                continue
            data = jsontext.loads(text)
            chunks = self._opening + self._fold.take(page.stream, event_type, data)
            if self._fold.is_checkpoint(event_type):
                # A question that has its answer already is no pause.
                self.ends_response = event_type == ASKED and seq == page.upto >= self._last_seq
                chunks += [{"type": "finish"}] if self.ends_response else []
                chunks += [_REWOUND] if event_type == REWOUND and self._has_seen(data) else []
            if chunks:
                *others, last = _frames(chunks)
                # On the event's last chunk, so that an id never stands for half an event.
                frames += [*others, f"id: {page.stream.ref.name}:{seq}\n{last}"]
                self._opening = []
            if event_type == "done" or self.ends_response:
                frames.append(_DONE)
                self.must_finish = False
        return "".join(frames)

    def _has_seen(self, rewound: dict[str, int]) -> bool:
        """Whether the reader has been sent any of the output that is withdrawn."""
        skipped = any(after == rewound["after_seq"] for after, _ in self._fold.withdrawn)
        return not skipped or self._began_after > rewound["after_seq"]

    def closing(self, reason: Ending) -> str:
        return ""

    def cut_short(self) -> str:
        return frame(jsontext.dumps({"type": "error", "errorText": "The answer was cut short."}))


class NoticeFrames(PlainFrames):
    """The changes to one owner's chats. The connection is cycled, so that its login is checked."""

    shared_as = "chats"

    def __init__(self, opening_id: int, cycle_seconds: float) -> None:
        self.opening_id, self.lifetime_seconds = opening_id, cycle_seconds

    def gap(self, page: Page) -> str:
        return self.event(gap_event(page))


def _opening(reply: Reply) -> list[Chunk]:
    return [{"type": "start", "messageId": reply.message_id}, *reply.missing]


def _frames(chunks: Iterable[Chunk]) -> list[str]:
    return [f"data: {jsontext.dumps(chunk)}\n\n" for chunk in chunks]
