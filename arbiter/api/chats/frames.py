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
from arbiter.runs.coalesce import merge_text
from arbiter.store.events import Page
from arbiter.store.streams import Stream
from arbiter.streams.reading import gap_event

_DONE = "data: [DONE]\n\n"


def stored_answer(reply: Reply) -> str:
    """Render the whole response for an answer that has ended."""
    last: Chunk = {"type": "abort" if reply.status == STOPPED else "finish"}
    if reply.status == HAS_FAILED:
        last = {"type": "error", "errorText": FAILED}
    return "".join(_frames([*_opening(reply), last])) + _DONE


class ChatFrames(Frames):
    """The frames of one run's answer. They depend on where the reader began, so none are shared."""

    must_finish = True

    def __init__(self, db: Queryable, reply: Reply, turn: Turn, stream: Stream, after: int) -> None:
        self._fold = fold_up_to(db, turn, stream, after)
        self._opening = [] if after else _opening(reply)

    def events(self, page: Page) -> str:
        frames = []
        for seq, event_type, data, _ in merge_text(page):
            chunks = self._opening + self._fold.take(page.stream, event_type, jsontext.loads(data))
            if chunks:
                *others, last = _frames(chunks)
                # On the event's last chunk, so that an id never stands for half an event.
                frames += [*others, f"id: {page.stream.ref.name}:{seq}\n{last}"]
                self._opening = []
            if event_type == "done":
                frames.append(_DONE)
                self.must_finish = False
        return "".join(frames)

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
