"""The SSE format of the scheduler's notifications."""

import re

from arbiter.live.frames import PlainFrames, frame
from arbiter.store.events import Page
from arbiter.store.streams import Stream


class NotificationFrames(PlainFrames):
    """Renders notifications as SSE frames, after an `open` frame that says if any were missed."""

    def __init__(self, stream: Stream, last_id: str | None, last: int) -> None:
        """Choose the seq to start after: `last_id`, or else the one before the `last` newest.

        A reader that cannot be resumed starts as near as it can, and is told of the gap.
        """
        known = last_id and re.fullmatch("[0-9]{1,19}", last_id) and int(last_id) <= stream.last_seq
        asked = (int(last_id) or stream.restore_floor) if last_id and known else None
        self.after = max(stream.last_seq - last if asked is None else asked, stream.first_seq - 1)
        self._missed = last_id is not None and self.after != asked

    def opening(self) -> str:
        return _open(self.after, self._missed)

    def gap(self, page: Page) -> str:
        return _open(page.after, missed=True)


def _open(seq: int, missed: bool) -> str:
    return frame('{"ok":true,"gap":true}' if missed else '{"ok":true}', event="open", id=seq)
