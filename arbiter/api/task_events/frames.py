"""The SSE format of task events. Only the four event types ever have a `data:` line."""

import time

from arbiter.formats.times import rfc3339
from arbiter.live.frames import Frames, frame
from arbiter.store.events import Page
from arbiter.store.streams import StreamRef
from arbiter.task_events.outbox import ENVELOPE_ID, cursor_id


class TaskFrames(Frames):
    """Renders task events as SSE frames. Each heartbeat also sends the reader's cursor as an id."""

    shared_as = "task events"

    def __init__(self, ref: StreamRef, heartbeat_seconds: int, live_from: int | None) -> None:
        self.heartbeat_seconds = heartbeat_seconds
        self._ref, self._live_from = ref, live_from

    def opening(self) -> str:
        return "" if self._live_from is None else self._position(self._live_from)

    def events(self, page: Page) -> str:
        return "".join(
            [
                f"retry: 5000\nid: {data[ENVELOPE_ID]}\nevent: {type}\ndata: {data}\n\n"
                for type, data in zip(page.types, page.data, strict=True)
            ]
        )

    def heartbeat(self, seq: int) -> str:
        return f": keepalive {rfc3339(time.time() * 1000, 'seconds')}\n\n" + self._position(seq)

    def _position(self, seq: int) -> str:
        return frame(id=cursor_id(self._ref, seq, int(time.time() * 1000)))
