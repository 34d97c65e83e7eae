"""Streaming responses for a host's own views. Each answers its own errors.

While a test captures, a response has what is in memory, and then ends.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, cast

from flask import Response, request

from arbiter.access.keys import check_tenant
from arbiter.api.job_logs.frames import log_start
from arbiter.api.job_logs.schemas import FollowLogQuery
from arbiter.api.runs.routes import run_start
from arbiter.api.streams.frames import JsonFrames, StreamFrames
from arbiter.api.streams.routes import many_start, stream_start
from arbiter.errors import ArbiterError, Invalid, Unauthorized
from arbiter.extension.capturing import CapturedLog
from arbiter.extension.streams import listed, start_at, whole_number
from arbiter.extension.target import Target
from arbiter.job_logs.writes import log_ref
from arbiter.live.permits import LOGGED_OUT, reader_key
from arbiter.runs.plans import run_ref
from arbiter.store.log import Store
from arbiter.streams.viewers import viewer_text
from arbiter.streams.writes import stream_ref
from arbiter.web.current import LIST, READER, current_runtime
from arbiter.web.errors import ErrorShape, error_response
from arbiter.web.inputs import load
from arbiter.web.sse import replay_response, sse_response


class Responses:
    """Makes the response of one `stream`, `stream_run` or `stream_log` call."""

    def __init__(self, tenant: str, reader: str | None, memory: CapturedLog | None) -> None:
        self._tenant, self._reader, self._memory = tenant, reader, memory
        self._follow = partial(replay_response, memory) if memory else sse_response

    @property
    def _store(self) -> Store:
        return self._memory or current_runtime().log

    def stream(
        self,
        name: str | Iterable[str],
        start_args: tuple[int | None, int | None, Iterable[str] | None],
        frames: StreamFrames | None,
        viewer: Any,
        find_target: Callable[[str], Target],
    ) -> Response:
        def respond() -> Response:
            start, target = start_at(*start_args), find_target(self._tenant)
            if viewer is not None and self._reader is None:
                raise Invalid("viewer", "needs reader=, so that a logout can end it")
            text = None if viewer is None else viewer_text(viewer, target.to_json)
            if (names := listed(name, "query.stream")) is None:
                ref = stream_ref(self._tenant, cast(str, name), "path.name")
                placed = stream_start(self._store, ref, start, frames or JsonFrames())
                return self._follow(*placed, wanted=start.wanted, viewer=text)
            if frames is not None or start.since_seq is not None:
                raise Invalid("name", "is a list, and so takes neither frames nor since_seq")
            request.environ[LIST], key = names, request.environ.get(READER)
            recall = partial(target.recall_list, key) if key else None
            many = many_start(self._store, self._tenant, names, start, recall)
            return self._follow(*many, wanted=start.wanted, viewer=text)

        return self._answer(ErrorShape.PROBLEM, respond)

    def run(self, request_id: str, since_seq: int) -> Response:
        def respond() -> Response:
            ref, after = run_ref(self._tenant, request_id), whole_number(since_seq, "since_seq")
            # A test gets each delta as it was sent, as a reader who followed the run live does.
            return self._follow(*run_start(self._store, ref, after or 0, merges=not self._memory))

        return self._answer(ErrorShape.MESSAGE, respond)

    def log(self, task: str, run_id: str, from_line: int, replay_limit: int) -> Response:
        def respond() -> Response:
            ref = log_ref(self._tenant, task, run_id)
            given = load(FollowLogQuery(), {"from": from_line, "replay_limit": replay_limit}, "log")
            return self._follow(*log_start(self._store.load(ref)[0].or_not_found(), **given))

        return self._answer(ErrorShape.PROBLEM, respond)

    def _answer(self, shape: ErrorShape, respond: Callable[[], Response]) -> Response:
        try:
            check_tenant(self._tenant)
            if self._reader is not None:
                key = request.environ[READER] = reader_key(self._tenant, self._reader)
                if self._memory and key in self._memory.refused_readers:
                    raise Unauthorized(LOGGED_OUT)
            return respond()
        except ArbiterError as error:
            return error_response(error, shape, streams=True)
