"""Streaming responses for a host's own views. Each answers its own errors.

While a test captures, a response has what is in memory, and then ends.
"""

from collections.abc import Callable, Iterable

from flask import Response, request

from arbiter.access.keys import check_tenant
from arbiter.api.job_logs.frames import log_start
from arbiter.api.job_logs.schemas import FollowLogQuery
from arbiter.api.runs.routes import run_response
from arbiter.api.streams.frames import JsonFrames, ManyFrames, StreamFrames, parse_position
from arbiter.api.streams.routes import many_response, stream_response
from arbiter.errors import ArbiterError, Invalid
from arbiter.extension.capturing import MemoryLog
from arbiter.extension.streams import start_at, whole_number
from arbiter.job_logs.writes import log_ref
from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames, PlainFrames
from arbiter.live.permits import reader_key
from arbiter.runs.lifecycle import run_ref
from arbiter.store.events import EVERYTHING, Filter
from arbiter.store.streams import find_stream
from arbiter.streams.reading import MAX_STREAMS, Start
from arbiter.streams.writes import stream_ref
from arbiter.web.answers import event_stream, no_content
from arbiter.web.current import READER, current_runtime
from arbiter.web.errors import ErrorShape, error_response
from arbiter.web.inputs import load
from arbiter.web.sse import last_event_id, parse_seq, sse_response


class Responses:
    def __init__(self, tenant: str, reader: str | None, memory: MemoryLog | None) -> None:
        self._tenant, self._reader, self._memory = tenant, reader, memory

    def stream(
        self,
        name: str | Iterable[str],
        since_seq: int | None,
        last: int | None,
        types: Iterable[str] | None,
        frames: StreamFrames | None,
    ) -> Response:
        def respond() -> Response:
            start = start_at(since_seq, last, types)
            if isinstance(name, Iterable) and not isinstance(name, str):
                return self._many(list(name), start, frames)
            if self._memory:
                at = parse_position(seen) if (seen := last_event_id()) else None
                cursor = self._memory.cursor(stream_ref(self._tenant, name), start, at)
                return _remembered(
                    self._memory, frames or JsonFrames(), cursor, wanted=start.wanted
                )
            return stream_response(self._tenant, name, start, frames or JsonFrames())

        return self._answer(ErrorShape.PROBLEM, respond)

    def run(self, request_id: str, since_seq: int) -> Response:
        def respond() -> Response:
            after = whole_number(since_seq, "since_seq") or 0
            if self._memory:
                stream = self._memory.stream(run_ref(self._tenant, request_id)).or_not_found()
                after = parse_seq(seen) if (seen := last_event_id()) else after
                return _remembered(self._memory, PlainFrames(), Cursor(stream, after))
            return run_response(self._tenant, request_id, after)

        return self._answer(ErrorShape.MESSAGE, respond)

    def log(self, task: str, run_id: str, from_line: int, replay_limit: int) -> Response:
        def respond() -> Response:
            ref = log_ref(self._tenant, task, run_id)
            given = load(FollowLogQuery(), {"from": from_line, "replay_limit": replay_limit}, "log")
            if self._memory:
                stream = self._memory.stream(ref).or_not_found()
                return _remembered(self._memory, *log_start(stream, **given))
            return sse_response(*log_start(find_stream(current_runtime().db, ref), **given))

        return self._answer(ErrorShape.PROBLEM, respond)

    def _many(self, names: list[str], start: Start, frames: StreamFrames | None) -> Response:
        if not 1 <= len(set(names)) <= MAX_STREAMS:
            raise Invalid("name", f"must list 1 to {MAX_STREAMS} streams")
        if frames is not None or start.since_seq is not None:
            raise Invalid("name", "is a list, and so takes neither frames nor since_seq")
        if not (memory := self._memory):
            return many_response(self._tenant, names, start)
        names, seen = sorted(set(names)), last_event_id()
        positions = ManyFrames.positions(seen, names) if seen else [None] * len(names)
        cursors = [
            memory.cursor(stream_ref(self._tenant, name), start, position)
            for name, position in zip(names, positions, strict=True)
        ]
        many = ManyFrames(cursors, announce=False)
        return _remembered(memory, many, *cursors, wanted=start.wanted)

    def _answer(self, shape: ErrorShape, respond: Callable[[], Response]) -> Response:
        try:
            check_tenant(self._tenant)
            if self._reader is not None:
                request.environ[READER] = reader_key(self._tenant, self._reader)
            return respond()
        except ArbiterError as error:
            return error_response(error, shape, streams=True)


def _remembered(
    memory: MemoryLog, frames: Frames, *cursors: Cursor, wanted: Filter = EVERYTHING
) -> Response:
    """What `sse_response` would send before it waits."""
    if all(cursor.finished for cursor in cursors) and last_event_id():
        return no_content()
    parts = []
    for cursor in cursors:
        page = memory.page(cursor.stream.ref, cursor.after, wanted)
        if page.after > cursor.after:
            parts.append(frames.gap(page) or "")
        if skip := cursor.skip:
            parts.append(frames.events(page.first(skip.start - 1 - page.after)))
            parts.append(frames.skipped(skip.start - 1, skip[-1]))
            page = memory.page(cursor.stream.ref, skip[-1], wanted)
        parts.append(frames.events(page))
    return event_stream("".join(parts))
