"""Streaming responses for a host's own views. Each answers its own errors."""

from collections.abc import Iterable

from flask import Response

from arbiter.access.keys import check_tenant
from arbiter.api.runs.following import run_response
from arbiter.api.streams.following import Start, of_types, stream_response
from arbiter.api.streams.frames import JsonFrames, StreamFrames
from arbiter.errors import ArbiterError, Invalid
from arbiter.web.errors import ErrorShape, error_response


def stream(
    tenant: str,
    name: str,
    since_seq: int | None,
    last: int | None,
    types: Iterable[str] | None,
    frames: StreamFrames | None,
) -> Response:
    try:
        wanted = of_types([types] if isinstance(types, str) else types or ())
        start = Start(_count(since_seq, "since_seq"), _count(last, "last"), wanted)
        return stream_response(check_tenant(tenant), name, start, frames or JsonFrames())
    except ArbiterError as error:
        return error_response(error, ErrorShape.PROBLEM, streams=True)


def run(tenant: str, request_id: str, since_seq: int) -> Response:
    try:
        return run_response(check_tenant(tenant), request_id, _count(since_seq, "since_seq") or 0)
    except ArbiterError as error:
        return error_response(error, ErrorShape.MESSAGE, streams=True)


def _count(value: int | None, name: str) -> int | None:
    if value is not None and (not isinstance(value, int) or not 0 <= value < 2**63):
        raise Invalid(name, "must be a whole number, 0 or more")
    return value
