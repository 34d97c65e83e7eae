"""Streaming responses for a host's own views. Each answers its own errors.

While a test captures, a response has what is in memory, and then ends.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from flask import Response, request

from arbiter.access.keys import check_tenant
from arbiter.api.run_logs.following import log_response
from arbiter.api.run_logs.frames import LogFrames
from arbiter.api.run_logs.lifecycle import log_ref
from arbiter.api.run_logs.schemas import FollowLogQuery
from arbiter.api.runs.following import run_response
from arbiter.api.streams.following import MAX_STREAMS, Start, many_response, stream_response
from arbiter.api.streams.frames import JsonFrames, ManyFrames, StreamFrames
from arbiter.api.streams.lifecycle import stream_ref
from arbiter.errors import ArbiterError, Invalid
from arbiter.extension.capturing import MemoryLog
from arbiter.extension.streams import start_at, whole_number
from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames, PlainFrames
from arbiter.runs.lifecycle import run_ref
from arbiter.store.streams import StreamRef, find_stream
from arbiter.web.answers import event_stream
from arbiter.web.current import current_runtime
from arbiter.web.errors import ErrorShape, error_response
from arbiter.web.inputs import load
from arbiter.web.named_readers import READER, reader_key
from arbiter.web.sse import last_event_id, parse_seq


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
                ref = stream_ref(self._tenant, name)
                return _remembered(self._memory, ref, frames or JsonFrames(), start)
            return stream_response(self._tenant, name, start, frames or JsonFrames())

        return self._answer(ErrorShape.PROBLEM, respond)

    def run(self, request_id: str, since_seq: int) -> Response:
        def respond() -> Response:
            after = whole_number(since_seq, "since_seq") or 0
            if self._memory:
                ref = self._memory.stream(run_ref(self._tenant, request_id)).or_not_found().ref
                return _remembered(self._memory, ref, PlainFrames(), Start(after))
            return run_response(self._tenant, request_id, after)

        return self._answer(ErrorShape.MESSAGE, respond)

    def log(self, task: str, run_id: str, from_line: int, replay_limit: int) -> Response:
        def respond() -> Response:
            ref = log_ref(self._tenant, task, run_id)
            given = load(FollowLogQuery(), {"from": from_line, "replay_limit": replay_limit}, "log")
            if self._memory:
                self._memory.stream(ref).or_not_found()
                return event_stream(LogFrames().events(self._memory.page(ref, Start())))
            return log_response(find_stream(current_runtime().db, ref), **given)

        return self._answer(ErrorShape.PROBLEM, respond)

    def _many(self, names: list[str], start: Start, frames: StreamFrames | None) -> Response:
        if not 1 <= len(set(names)) <= MAX_STREAMS:
            raise Invalid("name", f"must list 1 to {MAX_STREAMS} streams")
        if frames is not None or start.since_seq is not None:
            raise Invalid("name", "is a list, and so takes neither frames nor since_seq")
        if not (memory := self._memory):
            return many_response(self._tenant, names, start)
        refs = [stream_ref(self._tenant, name) for name in sorted(set(names))]
        many = ManyFrames([Cursor(memory.stream(ref), 0) for ref in refs], announce=False)
        return event_stream("".join(many.events(memory.page(ref, start)) for ref in refs))

    def _answer(self, shape: ErrorShape, respond: Callable[[], Response]) -> Response:
        try:
            check_tenant(self._tenant)
            if self._reader is not None:
                request.environ[READER] = reader_key(self._tenant, self._reader)
            return respond()
        except ArbiterError as error:
            return error_response(error, shape, streams=True)


def _remembered(memory: MemoryLog, ref: StreamRef, frames: Frames, start: Start) -> Response:
    if seen := last_event_id():
        start = replace(start, since_seq=parse_seq(seen))
    return event_stream(frames.events(memory.page(ref, start)))
