"""Where a reader of a log starts. Both our route and a host's `stream_log` come here."""

from flask import Response

from arbiter.api.run_logs.frames import LogFrames, cursor_at, line_at
from arbiter.api.run_logs.schemas import total_lines
from arbiter.live.follow import Cursor
from arbiter.store.streams import Stream
from arbiter.web.sse import last_event_id, parse_seq, sse_response


def log_response(stream: Stream, anchor: int, replay_limit: int) -> Response:
    return sse_response(*log_start(stream, anchor, replay_limit))


def log_start(stream: Stream, anchor: int, replay_limit: int) -> tuple[LogFrames, Cursor]:
    total, seen = total_lines(stream), last_event_id()
    wanted = parse_seq(seen, least=-1) + 1 if seen else line_at(stream, anchor)
    # An id past the last line of a finished log is that of its `done`.
    line = wanted if seen and stream.closed else min(wanted, total)
    at_live_end = not seen and anchor < 0 and line == total and not stream.closed
    frames = LogFrames(line - 1 if at_live_end else None, wanted if wanted > total else 0)
    return frames, cursor_at(stream, line, replay_limit)
