"""The SSE format of a job log, and the line at which a reader starts."""

from arbiter.formats import jsontext
from arbiter.job_logs.records import total_lines
from arbiter.live.follow import Cursor
from arbiter.live.frames import PlainFrames, frame
from arbiter.store.events import Page
from arbiter.store.streams import Stream
from arbiter.web.feeds import is_from_module
from arbiter.web.sse import last_event_id, parse_seq


def line_at(stream: Stream, anchor: int) -> int:
    """Resolve the `from` parameter to a line number. A negative one counts from the log's end."""
    return max(0, total_lines(stream) + anchor) if anchor < 0 else anchor


def cursor_at(stream: Stream, line: int, replay_limit: int) -> Cursor:
    """Return a cursor at `line` that skips the backlog beyond its first `replay_limit` lines."""
    first_sent = max(line, stream.first_seq - 1)
    return Cursor(stream, line, skip=range(first_sent + replay_limit + 1, total_lines(stream) + 1))


class LogFrames(PlainFrames):
    """Renders a job log's events as SSE frames whose ids are line numbers, counted from 0."""

    def __init__(self, opening_id: int | None = None, ahead: int = 0) -> None:
        """Set the opening id, and hide the lines below `ahead`, a `from` past the log's end."""
        self.opening_id, self._ahead = opening_id, ahead
        self.shared_as = ("log", ahead)

    def events(self, page: Page) -> str:
        return "".join(
            [
                f"id: {seq - 1}\nevent: {type}\ndata: {data}\n\n"
                for seq, type, data in page.rows()
                if seq > self._ahead or type == "done"
            ]
        )

    def gap(self, page: Page) -> str | None:
        if not page.stream.present:
            return None
        rotated = jsontext.dumps({"first_available": page.after})
        return frame(rotated, event="rotated", id=page.after - 1)

    def skipped(self, after: int, upto: int) -> str:
        dropped = jsontext.dumps({"after": after - 1, "count": upto - after})
        return frame(dropped, event="dropped", id=upto - 1)


def log_start(stream: Stream, anchor: int, replay_limit: int) -> tuple[LogFrames, Cursor]:
    """Return the frames and the cursor for a log's reader, from `Last-Event-ID` or `anchor`."""
    total, seen = total_lines(stream), last_event_id()
    wanted = parse_seq(seen, least=-1) + 1 if seen else line_at(stream, anchor)
    # An id past the last line of a finished log is that of its `done`.
    line = wanted if seen and stream.closed else min(wanted, total)
    at_live_end = not seen and anchor < 0 and line == total and not stream.closed
    at_own_line = not seen and anchor > 0 and wanted <= total and is_from_module()
    frames = LogFrames(
        line - 1 if at_live_end or at_own_line else None, wanted if wanted > total else 0
    )
    return frames, cursor_at(stream, line, replay_limit)
