"""The SSE format of an agent run."""

from arbiter.live.frames import PlainFrames
from arbiter.runs.coalesce import merge_text
from arbiter.store.events import Page


class RunFrames(PlainFrames):
    """Renders a run's events as SSE frames. With `merges`, a backlog's text deltas are joined."""

    shared_as = "run"

    def __init__(self, opening_id: int | None, merges: bool) -> None:
        self.opening_id, self._merges = opening_id, merges

    def events(self, page: Page) -> str:
        return self._merged(page) if page.offsets else super().events(page)

    def backlog(self, page: Page) -> str:
        return self._merged(page) if self._merges else self.events(page)

    def _merged(self, page: Page) -> str:
        rows = merge_text(page)
        return "".join([f"id: {r.seq}\nevent: {r.type}\ndata: {r.data}\n\n" for r in rows])
