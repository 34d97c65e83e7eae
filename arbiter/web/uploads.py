"""Receiving a request's body within its limits, even if a host's hook has already read it."""

from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

from flask import Response, after_this_request, request
from werkzeug.exceptions import HTTPException

from arbiter.concurrency.primitives import cooperative
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.concurrency.tasks import Pace, deadline
from arbiter.errors import Invalid, TooLarge, Unavailable
from arbiter.runtime import Runtime, Service
from arbiter.web.current import current_request, current_runtime
from arbiter.web.wrappings import BODY_TOO_LARGE, MAX_BODY_BYTES, Part, codings_in, unwrap, within

SMALL_BODY_BYTES = 2**16
#: The most large bodies that one worker receives at once.
UPLOADS = 32
#: How long one body may take to arrive.
UPLOAD_SECONDS = 60
#: How long a refused body may stall before the worker stops draining it.
STALL_SECONDS = 5

_PARTS = "arbiter.parts"


class _Uploads(Service):
    """The service that limits how many large bodies a worker receives at once."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._slots = FairSemaphore(UPLOADS)

    def slot(self) -> AbstractContextManager[None]:
        return self._slots.hold(5, "too many large bodies are arriving; try again shortly")


class _KeptInput:
    """A wrapper of `wsgi.input` that records what is read, so that the body can be read again."""

    def __init__(self, source: Any) -> None:
        self.source, self._chunks, self._size = source, list[bytes](), 0

    def read(self, size: int = -1) -> bytes:
        return self._keep(self.source.read(size))

    def readline(self, size: int = -1) -> bytes:
        return self._keep(self.source.readline(size))

    def from_the_start(self, size: int) -> bytes:
        while self._size < size and self.read(size - self._size):
            pass
        chunks, self._chunks = self._chunks, []
        return b"".join(chunks)

    def _keep(self, chunk: bytes) -> bytes:
        if self._size <= MAX_BODY_BYTES:
            self._chunks.append(chunk)
        self._size += len(chunk)
        return chunk


def keep_body(environ: dict[str, Any]) -> None:
    """Record the request's body as it is read, so that Arbiter's view can still read it.

    Call it before a host's hooks run: one that looks at `request.values` uses the body up.
    """
    if "stream" not in vars(environ["werkzeug.request"]):
        environ["wsgi.input"] = _KeptInput(environ["wsgi.input"])


def body_parts() -> list[Part]:
    """Return the request's body, decompressed: one part, or one for each file of a form."""
    environ = current_request().environ
    parts: list[Part] | None = environ.get(_PARTS)
    if parts is None:
        named = environ.get("HTTP_CONTENT_ENCODING")
        codings = codings_in(named) if named else ()
        try:
            raw = _receive(environ)
        except (TooLarge, Unavailable):
            after_this_request(partial(_then_discard, environ["wsgi.input"]))
            raise
        parts = unwrap(raw, environ.get("CONTENT_TYPE", ""), codings)
        environ[_PARTS] = parts
    return parts


def forget_body() -> None:
    """Free the request's body, which a long response would otherwise keep in memory."""
    asked = current_request()
    asked.environ[_PARTS] = []
    vars(asked).pop("_cached_data", None)


def _receive(environ: dict[str, Any]) -> bytes:
    length = environ.get("CONTENT_LENGTH", "")
    declared = int(length) if length.isdecimal() else None
    if (declared or 0) > MAX_BODY_BYTES:
        raise TooLarge("body", BODY_TOO_LARGE)
    small = (declared or 0) <= SMALL_BODY_BYTES and "HTTP_TRANSFER_ENCODING" not in environ
    slot = nullcontext() if small else current_runtime().service(_Uploads).slot()
    try:
        with slot, deadline(UPLOAD_SECONDS, TimeoutError()):
            raw = _read(environ, declared)
    except (HTTPException, OSError):
        raise Invalid("body", "was cut off") from None
    if len(raw) < (declared or 0):
        raise Invalid("body", "was cut off")
    return within(raw, MAX_BODY_BYTES)


def _then_discard(source: Any, response: Response) -> Response:
    """Drain the rest of a refused body, once the response has been sent.

    Most clients read no answer until they have sent everything. gunicorn would hang up after 2 s,
    and they would report a broken connection in place of the reason.
    """
    source = source.source if isinstance(source, _KeptInput) else source

    def discard() -> None:
        pace = Pace()
        with suppress(Exception), deadline(UPLOAD_SECONDS, TimeoutError()):
            while True:
                with deadline(STALL_SECONDS, TimeoutError()):
                    if not source.read(SMALL_BODY_BYTES):
                        return
                pace()

    if cooperative():  # A thread could not be made to stop waiting.
        response.call_on_close(discard)
    return response


def _read(environ: dict[str, Any], declared: int | None) -> bytes:
    # One byte more shows that a chunked body goes on, where Werkzeug would cut it in silence.
    most = MAX_BODY_BYTES + 1
    if not isinstance(source := environ["wsgi.input"], _KeptInput):
        request.max_content_length = most
        return request.get_data()
    if declared is None:
        return source.from_the_start(most) if environ.get("wsgi.input_terminated") else b""
    return source.from_the_start(declared)
