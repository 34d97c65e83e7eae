"""Reading a request's body: as bytes, as JSON, or as a batch of events."""

import hashlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import Any

from flask import request
from werkzeug.exceptions import HTTPException

from arbiter import concurrency, decoding, jsontext
from arbiter.checks import EVENT_FIELDS, check_event
from arbiter.errors import Invalid, TooLarge
from arbiter.runtime import Runtime, Service
from arbiter.store.idempotency import Idempotency
from arbiter.web.auth import current_tenant
from arbiter.web.current import current_runtime

MAX_BODY_BYTES = 16 * 2**20
MAX_BATCH_EVENTS = 10_000

SMALL_BODY_BYTES = 2**16
#: Large bodies that one worker reads at once, and how long each may take.
UPLOADS = 32
UPLOAD_SECONDS = 60

_BODY = "arbiter.body"


class _Uploads(Service):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._slots = concurrency.FairSemaphore(UPLOADS)

    def slot(self) -> AbstractContextManager[None]:
        return self._slots.hold(5, "too many large bodies are arriving; try again shortly")


def body_bytes() -> bytes:
    environ = request.environ
    raw: bytes | None = environ.get(_BODY)
    if raw is not None:
        return raw
    length = environ.get("CONTENT_LENGTH", "")
    declared = int(length) if length.isdecimal() else None
    if (declared or 0) <= MAX_BODY_BYTES:
        small = (declared or 0) <= SMALL_BODY_BYTES and "HTTP_TRANSFER_ENCODING" not in environ
        slot = nullcontext() if small else current_runtime().service(_Uploads).slot()
        try:
            with slot, concurrency.deadline(UPLOAD_SECONDS, TimeoutError()):
                raw = environ[_BODY] = _read(environ, declared)
        except (HTTPException, OSError):
            raise Invalid("body", "was cut off") from None
    if raw is None or len(raw) > MAX_BODY_BYTES:
        raise TooLarge("body", "is larger than the 16 MiB that a body may be")
    if len(raw) < (declared or 0):
        raise Invalid("body", "was cut off")
    return raw


def _read(environ: dict[str, Any], declared: int | None) -> bytes:
    read_by_a_hook = "stream" in vars(environ["werkzeug.request"])
    if declared is not None and not read_by_a_hook:
        return bytes(environ["wsgi.input"].read(declared))
    # One byte more shows that a chunked body goes on, where Werkzeug would cut it in silence.
    request.max_content_length = MAX_BODY_BYTES + 1
    return request.get_data()


def body_text(remedy: str) -> str:
    raw = body_bytes()
    charset = None
    if "charset" in request.environ.get("CONTENT_TYPE", "").lower():
        name = request.mimetype_params.get("charset", "utf-8")
        charset = decoding.charset_named(name, "header.Content-Type")
    encoding = decoding.encoding_of(raw, charset or decoding.unmarked_utf16(raw))
    return decoding.decode(raw, encoding, "body", remedy)


def _json_values() -> Iterator[Any]:
    return jsontext.values(body_text("send UTF-8, or name the charset in Content-Type"), "body")


def json_object() -> dict[str, Any]:
    """The body as one object. An empty body is an empty object."""
    first, *others = list(islice(_json_values(), 2)) or [{}]
    if others or not isinstance(first, dict):
        raise Invalid("body", "must be one JSON object")
    return first


def check_batch(count: int) -> None:
    if count > MAX_BATCH_EVENTS:
        raise TooLarge("body", f"holds more than the {MAX_BATCH_EVENTS} events of a batch")


class EventBatch:
    """The body as events: one object, an array of them, or NDJSON."""

    def __init__(self, fields: frozenset[str] = EVENT_FIELDS) -> None:
        self._fields = fields
        items = list(islice(_json_values(), MAX_BATCH_EVENTS + 1))
        self.single = len(items) == 1 and not isinstance(items[0], list)
        self._items = items[0] if len(items) == 1 and not self.single else items
        self.size = len(body_bytes())
        if not self._items:
            raise Invalid("body", 'holds no event; send {"type": ..., "data": ...}')
        check_batch(len(self._items))

    def __iter__(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each event, with its location for error messages."""
        for index, item in enumerate(self._items):
            where = "body" if self.single else f"body[{index}]"
            yield where, check_event(item, where, self._fields)


def idempotency() -> Idempotency | None:
    if not (key := request.environ.get("HTTP_IDEMPOTENCY_KEY")):
        return None
    if len(key) > 255:
        raise Invalid("header.Idempotency-Key", "is longer than 255 characters")
    scope = "\n".join((current_tenant(), request.path, key))
    return Idempotency(_digest(scope.encode()), _digest(body_bytes()))


def _digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()[:32]
