"""An agent run on the wire."""

from arbiter.api.runs.coalesce import merge_text
from arbiter.live.frames import Frames, frame, plain_frames
from arbiter.store.events import Page


class RunFrames(Frames):
    shared_as = "run"

    def __init__(self, opening_id: int | None = None, merges: bool = True) -> None:
        self._opening_id, self._merges = opening_id, merges

    def opening(self) -> str:
        return "" if self._opening_id is None else frame(id=self._opening_id)

    def events(self, page: Page) -> str:
        return self._merged(page) if page.offsets else plain_frames(page)

    def backlog(self, page: Page) -> str:
        return self._merged(page) if self._merges else self.events(page)

    def _merged(self, page: Page) -> str:
        rows = merge_text(page)
        return "".join([f"id: {r.seq}\nevent: {r.type}\ndata: {r.data}\n\n" for r in rows])
