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

#: A text up to this long is parsed in one step, which is quicker.
WHOLE_CHARACTERS = 2**17

_REMEDY = "send UTF-8, or name the charset in Content-Type"


def body_size() -> int:
    return sum([len(part.content) for part in body_parts()])


def body_text(remedy: str = _REMEDY) -> str:
    """A form's files follow one another, each from a new line."""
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
    """The field of a body that holds a long list of objects, and what refuses too many."""

    field: str
    check: Callable[[int, str], None] = check_batch
    #: How long any one member of those objects may be.
    longest: int = MAX_EVENT_BYTES


def json_object(text: str, batch: Batch | None = None) -> dict[str, Any]:
    """A body's text as one object. An empty text is an empty object.

    In a large body, a long array or object comes as a Verbatim, unless it is the batch.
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
    """The items of an array, in a batch that has had `before` already."""
    for index, _ in enumerate(reader.members(), before):
        check(index + 1, where)
        yield reader.record(f"{where}[{index}]")


class EventBatch:
    """The body as events: one object, an array of them, or several of either, as in NDJSON."""

    def __init__(self, fields: frozenset[str] = EVENT_FIELDS) -> None:
        self._fields, self.size = fields, body_size()
        #: Whether the body is one event that is in no array. It is known once an event is read.
        self.single = False

    def __iter__(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each event, with its location for error messages."""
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


def idempotency() -> Idempotency | None:
    if not (key := current_request().environ.get("HTTP_IDEMPOTENCY_KEY")):
        return None
    if len(key) > 255:
        raise Invalid("header.Idempotency-Key", "is longer than 255 characters")
    scope = "\n".join((current_tenant(), request.path.rstrip("/"), key))
    # Of the content, since a form's boundary and a gzip's time differ with each try.
    content = b"\n".join([part.content for part in body_parts()])
    return Idempotency(_digest(scope.encode()), _digest(content))


def _digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()[:32]
