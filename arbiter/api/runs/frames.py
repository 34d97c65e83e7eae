"""The SSE format of an agent run."""

from arbiter.live.frames import PlainFrames, plain_frames
from arbiter.runs.coalesce import merge_text, split_text
from arbiter.store.events import Page


class RunFrames(PlainFrames):
    """Renders a run's events as SSE frames. With `merges`, a backlog's text deltas are joined."""

    shared_as = "run"

    def __init__(self, opening_id: int | None, merges: bool) -> None:
        self.opening_id, self._merges = opening_id, merges

    def events(self, page: Page) -> str:
        return plain_frames(split_text(page) if page.offsets else page.rows())

    def backlog(self, page: Page) -> str:
        if not self._merges:
            return self.events(page)
        return plain_frames(row[:3] for row in merge_text(page))
