"""Reading a request's body: as text, as a JSON object, or as a batch of events."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, NamedTuple

from flask import request
from werkzeug.http import parse_options_header

from arbiter.errors import Invalid
from arbiter.formats import decoding, jsontext
from arbiter.formats.checks import (
    EVENT_FIELDS,
    MAX_BATCH_EVENTS,
    MAX_EVENT_BYTES,
    check_batch,
    check_event,
)
from arbiter.store.idempotency import Idempotency
from arbiter.web.auth import current_tenant
from arbiter.web.current import current_request
from arbiter.web.json_scans import more_objects_than
from arbiter.web.large_json import LargeJson
from arbiter.web.uploads import body_parts
from arbiter.web.wrappings import Part

#: The longest body that is parsed in one call, which is quicker than `LargeJson`'s steps.
WHOLE_CHARACTERS = 2**17

_REMEDY = "send UTF-8, or name the charset in Content-Type"


def body_size() -> int:
    return sum([len(part.content) for part in body_parts()])


def body_text(remedy: str = _REMEDY) -> str:
    """Decode the request's body as text. A form's files are joined, each starting on a new line.

    `remedy` is the advice in the error for a body that cannot be decoded.
    """
    *others, last = [_text(part, remedy) for part in body_parts()] or [""]
    return "".join([text.removesuffix("\n") + "\n" for text in others if text] + [last])


def _text(part: Part, remedy: str) -> str:
    raw, charset = part.content, None
    if "charset" in part.content_type.lower():
        name = parse_options_header(part.content_type)[1].get("charset", "utf-8")
        charset = decoding.charset_named(name, "header.Content-Type")
    encoding = decoding.encoding_of(raw, charset or decoding.unmarked_utf16(raw))
    return decoding.decode(raw, encoding, "body", remedy)


@contextmanager
def _reading(text: str, longest: int = MAX_EVENT_BYTES) -> Iterator[LargeJson]:
    try:
        yield LargeJson(text, longest)
    except json.JSONDecodeError as error:
        raise jsontext.malformed("body", error) from None


class Batch(NamedTuple):
    """Names a body's field that holds a long list of objects, and the limits on that list."""

    field: str
    check: Callable[[int, str], None] = check_batch
    #: The most characters that any one member of an object in the list may take.
    longest: int = MAX_EVENT_BYTES


def json_object(text: str, batch: Batch | None = None) -> dict[str, Any]:
    """Parse a body's text as one JSON object. An empty text gives an empty object.

    In a large body, a long array or object stays text, in a Verbatim, unless it is the batch.
    """
    if len(text) <= WHOLE_CHARACTERS:
        found, *others = list(islice(jsontext.values(text, "body"), 2)) or [{}]
        if isinstance(found, dict) and not others:
            if batch and isinstance(items := found.get(batch.field), list):
                batch.check(len(items), f"body.{batch.field}")
            return found
    else:
        with _reading(text, batch.longest if batch else MAX_EVENT_BYTES) as reader:
            found = {}
            for key in reader.keys("body") if reader.peek() == "{" else ():
                where = f"body.{key[:100]}"
                if batch and key == batch.field and reader.peek() == "[":
                    found[key] = list(_records(reader, where, 0, batch.check))
                else:
                    found[key] = reader.value(where)
            if not reader.peek():
                return found
    raise Invalid("body", "must be one JSON object")


def _records(
    reader: LargeJson, where: str, before: int, check: Callable[[int, str], None] = check_batch
) -> Iterator[Any]:
    """Yield the items of a JSON array, checking the batch's size. `before` items came earlier."""
    for index, _ in enumerate(reader.members(), before):
        check(index + 1, where)
        yield reader.record(f"{where}[{index}]")


class EventBatch:
    """The events in a request's body: one object, an array, or several of either, as in NDJSON."""

    def __init__(self, fields: frozenset[str] = EVENT_FIELDS) -> None:
        self._fields, self.size = fields, body_size()
        #: Whether the body is a single event, outside any array. Set when the first event is read.
        self.single = False

    def __iter__(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield each event of the body, after its location for error messages."""
        text, where = body_text(), None
        items = self._whole(text) if len(text) <= WHOLE_CHARACTERS else self._in_steps(text)
        for index, item in enumerate(items):
            where = "body" if self.single else f"body[{index}]"
            yield where, check_event(item, where, self._fields)
        if where is None:
            raise Invalid("body", 'holds no event; send {"type": ..., "data": ...}')

    def _whole(self, text: str) -> list[Any]:
        found = list(jsontext.values(text, "body"))
        self.single = len(found) == 1 and type(found[0]) is not list
        items = list(chain.from_iterable([x if type(x) is list else [x] for x in found]))
        check_batch(len(items))
        return items

    def _in_steps(self, text: str) -> Iterator[Any]:
        with _reading(text) as reader:
            if more_objects_than(MAX_BATCH_EVENTS, text):
                check_batch(MAX_BATCH_EVENTS + 1)
            count = 0
            while opener := reader.peek():
                if opener == "[":
                    items = _records(reader, "body", count)
                else:
                    check_batch(count + 1)
                    items = iter([reader.record(f"body[{count}]" if count else "body")])
                    self.single = not count and not reader.peek()
                for item in items:
                    count += 1
                    yield item


def idempotency(owner: str | None = None) -> Idempotency | None:
    """Return the hashes of the request's Idempotency-Key and body, or None without that header.

    A key counts within the request's tenant, or within `owner` if that is given.
    """
    if not (key := current_request().environ.get("HTTP_IDEMPOTENCY_KEY")):
        return None
    if len(key) > 255:
        raise Invalid("header.Idempotency-Key", "is longer than 255 characters")
    scope = "\n".join((owner or current_tenant(), request.path.rstrip("/"), key))
    # Hash the unwrapped content, since a form's boundary and a gzip's time differ with each try.
    content = b"\n".join([part.content for part in body_parts()])
    return Idempotency(_digest(scope.encode()), _digest(content))


def _digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()[:32]
