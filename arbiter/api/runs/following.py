"""Where a reader of a run starts. Both our routes and a host's `stream_run` come here."""

from flask import Response

from arbiter.api.runs.frames import RunFrames
from arbiter.live.follow import Cursor
from arbiter.runs.lifecycle import run_ref
from arbiter.store.streams import find_stream
from arbiter.web.current import current_runtime
from arbiter.web.errors import is_browser
from arbiter.web.sse import check_within, last_event_id, parse_seq, sse_response


def run_response(tenant: str, request_id: str, since_seq: int = 0, merges: bool = True) -> Response:
    seen = last_event_id()
    after = parse_seq(seen) if seen else since_seq
    stream = find_stream(current_runtime().db, run_ref(tenant, request_id))
    check_within(stream, after, "since_seq")
    cursor = Cursor(stream, after)
    # With nothing to send, a browser still needs an id to come back with, to be told 204.
    opening_id = stream.last_seq if cursor.finished and is_browser() else None
    return sse_response(RunFrames(opening_id, merges), cursor)
