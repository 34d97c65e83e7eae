"""The streaming response: admit a reader, follow for it, and let go of it however it ends."""

import errno
import re
import socket
import struct
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from flask import Response, request

from arbiter.errors import Conflict, Invalid
from arbiter.live.follow import Cursor, Follower
from arbiter.live.frames import Frames
from arbiter.live.permits import Permit
from arbiter.live.reader import Reader
from arbiter.store.events import EVERYTHING, Filter
from arbiter.store.log import Store
from arbiter.store.streams import Stream
from arbiter.streams.viewers import VIEWERS, Viewers, list_text
from arbiter.web.answers import event_stream, no_content
from arbiter.web.auth import current_grant
from arbiter.web.current import READER, STARTED_AT, current_runtime
from arbiter.web.feeds import FEED, feed_header, is_from_module
from arbiter.web.servers import ServerCheck

_ADMITTED = "arbiter.admitted"


def last_event_id() -> str | None:
    """Read the id that the reader last saw from the request. It beats every other cursor."""
    header = request.headers.get("Last-Event-ID", "").strip()
    return header or request.args.get("last_event_id", "").strip() or None


def last_id_location() -> str:
    in_header = request.headers.get("Last-Event-ID", "").strip()
    return "header.Last-Event-ID" if in_header else "query.last_event_id"


def parse_seq(text: str, least: int = 0) -> int:
    if not re.fullmatch(r"-?[0-9]{1,19}", text) or int(text) < least:
        raise Invalid(
            last_id_location(), "must be the id of an event of this stream, a whole number"
        )
    return int(text)


def check_within(stream: Stream, after: int, parameter: str) -> None:
    """Refuse a cursor beyond the end of a live stream, which would wait in silence."""
    if after > stream.last_seq and not stream.closed:
        where = last_id_location() if last_event_id() else f"query.{parameter}"
        raise Invalid(where, "is beyond the stream's last event")


@contextmanager
def reader_admitted() -> Iterator[list[Callable[[], object]]]:
    """Take the request's place among its key's streams, once however often this is entered.

    The place is given back at the end of the block, unless a stream response has taken it over.
    """
    if (admitted := request.environ.get(_ADMITTED)) is not None:
        yield admitted
        return
    runtime, grant = current_runtime(), current_grant()
    runtime.ticker.check_room()
    cleanup: list[Callable[[], object]] = []  # An ExitStack would cost each reader 2 KiB.
    if grant and grant.max_streams:
        cleanup.append(runtime.quota.take(grant))
    request.environ[_ADMITTED] = cleanup
    try:
        yield cleanup
    finally:
        del request.environ[_ADMITTED]
        _undo(cleanup)


def _undo(cleanup: list[Callable[[], object]]) -> None:
    while cleanup:
        try:
            cleanup.pop()()
        except BaseException:
            _undo(cleanup)
            raise


def sse_response(
    frames: Frames, *cursors: Cursor, wanted: Filter = EVERYTHING, viewer: str | None = None
) -> Response:
    """Replay each stream from its cursor, then follow it live. `viewer` is a viewer's JSON."""
    if _has_read_all(cursors):
        return no_content()
    runtime, grant, environ = current_runtime(), current_grant(), request.environ
    if request.method == "HEAD":
        return event_stream(iter(()))
    runtime.service(ServerCheck).warn_once(environ)
    reader = Reader(
        frames.heartbeat_seconds or runtime.settings.heartbeat_seconds,
        frames.lifetime_seconds,
        sock=environ.get("gunicorn.socket") or environ.get("werkzeug.socket"),
        lingers=frames.must_finish,
    )
    with reader_admitted() as cleanup:
        runtime.ticker.add(reader)
        cleanup.append(partial(runtime.ticker.remove, reader))
        permit = Permit(
            grant.key_id if grant else None,
            grant.expires_at if grant else None,
            environ.get(READER),
        )
        runtime.permits.add(reader, permit, environ.get(STARTED_AT, time.monotonic()))
        cleanup.append(partial(runtime.permits.remove, reader, permit))
        follower = Follower(reader, frames, cursors, wanted)
        chunks = follower.follow(runtime.hub, runtime.db, runtime.log.counts, runtime.standby)
        cleanup.append(chunks.close)
        if viewer:
            keys = [cursor.stream.ref.key for cursor in cursors if not cursor.finished]
            chunks = runtime.service(Viewers).attending(reader, keys, viewer, chunks)
            cleanup.append(chunks.close)
        if frames.must_finish:
            chunks = _broken_if_cut(chunks, frames, environ)
        body, cleanup[:] = _Body(chunks, cleanup[:]), []
        response = event_stream(body)
        # Werkzeug closes only the body of a response that it passes through, not the response.
        response.call_on_close = body.call_on_close  # type: ignore[method-assign,assignment]
    if is_from_module():
        response.headers[FEED] = feed_header(frames, cursors, wanted, viewer)
    return response


def replay_response(
    store: Store,
    frames: Frames,
    *cursors: Cursor,
    wanted: Filter = EVERYTHING,
    viewer: str | None = None,
) -> Response:
    """Answer with the events that `sse_response` would send before it waits, and then end."""
    if _has_read_all(cursors):
        return no_content()
    viewed = [cursor.stream.ref.name for cursor in cursors if viewer]
    lists = [frames.signal(name, VIEWERS, list_text(1, [viewer or ""])) for name in viewed]
    replay = Follower(Reader(0), frames, cursors, wanted).replay(store).decode()
    return event_stream("".join([*lists, replay]))


def _has_read_all(cursors: Sequence[Cursor]) -> bool:
    """Whether a reader comes back to finished streams. Only a 204 stops an EventSource then.

    Raises Conflict if a restore has ended one, since this reader may have seen what was lost.
    """
    if any(cursor.finished and cursor.stream.was_ended_by_restore for cursor in cursors):
        raise Conflict("a restore of the database has ended this stream; read it from its start")
    return all(cursor.finished for cursor in cursors) and bool(last_event_id())


def _broken_if_cut(
    chunks: Iterator[bytes], frames: Frames, environ: dict[str, Any]
) -> Generator[bytes, None, None]:
    """Pass the chunks on, and break the connection if they end before the answer does.

    The response then lacks HTTP's last chunk, so that the client sees an error.

    HTTP/1.0, which nginx speaks to us by default, has no chunks. There a TCP socket is set to be
    reset when it closes, which holds even if this process is killed. A Unix socket cannot be, and
    node takes any close for the end after the `Connection: close` that `flask run` always sends.
    In those cases a frame has to say it.
    """
    sock, unframed = environ.get("gunicorn.socket"), environ.get("SERVER_PROTOCOL") == "HTTP/1.0"
    to_reset = sock if unframed and sock and sock.family != socket.AF_UNIX else None
    if to_reset:
        to_reset.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    yield from chunks
    if frames.must_finish:
        if (unframed and not to_reset) or "werkzeug.socket" in environ:
            yield frames.cut_short().encode()
        # WSGI servers take this for the peer's doing, and close in silence.
        raise ConnectionResetError(errno.ECONNRESET, "the stream was cut before its end")
    if to_reset:
        to_reset.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 0, 0))


class _Body:
    """A stream's body, which owns the cleanup, since a generator that never began runs none.

    It keeps no Flask context alive, and with that no session or connection of the host's.
    """

    def __init__(self, chunks: Iterator[bytes], cleanup: list[Callable[[], object]]) -> None:
        self._chunks, self._cleanup = chunks, cleanup

    def __iter__(self) -> Iterator[bytes]:
        try:
            yield from self._chunks
        finally:
            self.close()

    def call_on_close(self, function: Callable[[], Any]) -> Callable[[], Any]:
        self._cleanup.insert(0, function)
        return function

    def close(self) -> None:
        _undo(self._cleanup)

    __del__ = close  # A response that a host's hook replaces is never closed.
