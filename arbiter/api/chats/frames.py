"""The SSE format of a chat's answer: the AI SDK's UI message stream."""

from arbiter.conversations.chunks import Chunks, call_id, part_of
from arbiter.formats import jsontext
from arbiter.live.frames import Ending, Frames, frame
from arbiter.postgres.database import Queryable
from arbiter.runs.coalesce import merge_text
from arbiter.store.events import Filter, Page
from arbiter.store.read import read_all, read_page
from arbiter.store.streams import StreamRef

_CALLS = Filter(types=frozenset({"tool_call"}))


class ChatFrames(Frames):
    """Renders a run's events as the AI SDK's chunks, for one reader.

    Which message part is open depends on the reader, so no two share frames.
    """

    must_finish = True

    def __init__(self, db: Queryable, ref: StreamRef, after: int, message_id: str | None) -> None:
        """Restore the open part and the known tool calls of a reader that resumes at `after`."""
        self._chunks = Chunks(message_id=message_id)
        if after:
            last = next(iter(read_page(db, ref, after - 1, rows=1)), None)
            calls = [call for page in read_all(db, ref, 0, _CALLS) for call in page]
            self._chunks = Chunks(
                last and part_of(last.type, jsontext.loads(last.data)),
                [call_id(jsontext.loads(call.data)) for call in calls if call.seq <= after],
            )

    def events(self, page: Page) -> str:
        frames = []
        for seq, event_type, data, _ in merge_text(page):
            if chunks := self._chunks.of(page.stream, seq, event_type, jsontext.loads(data)):
                *others, last = [f"data: {jsontext.dumps(chunk)}\n\n" for chunk in chunks]
                # The id goes on the event's last chunk, so that it never stands for half an event.
                frames += [*others, f"id: {page.stream.ref.name}:{seq}\n{last}"]
            if event_type == "done":
                frames.append("data: [DONE]\n\n")
                self.must_finish = False
        return "".join(frames)

    def closing(self, reason: Ending) -> str:
        return ""

    def cut_short(self) -> str:
        return frame(jsontext.dumps({"type": "error", "errorText": "The answer was cut short."}))
