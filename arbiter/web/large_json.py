"""Reading a large JSON text in short steps, so that it neither stalls the worker nor fills memory.

Parsed whole, 15 MB of numbers are millions of objects, made in one call that nothing interrupts.
Here only the outline of a body becomes objects: a batch, its events, and their short members. A
long member is rewritten, a slice at a time, into the text that `jsontext.dumps` would make of it,
and is handed on as a `Verbatim`.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from arbiter.concurrency.tasks import Pace
from arbiter.errors import Invalid, TooLarge
from arbiter.formats import jsontext
from arbiter.formats.checks import EVENT_TOO_LARGE, MAX_EVENT_BYTES
from arbiter.formats.jsontext import MAX_DEPTH, NOT_SPACE, Verbatim
from arbiter.web import json_scans

#: The longest array or object that `LargeJson` parses into Python objects in one call.
SHORT_CHARACTERS = 4096
MAX_FIELDS = 1000

T = TypeVar("T")

_CLOSERS = {"[": "]", "{": "}"}


class LargeJson:
    """An incremental parser of a large JSON text. It raises JSONDecodeError at invalid JSON."""

    def __init__(self, text: str, longest: int = MAX_EVENT_BYTES) -> None:
        self._text, self._at, self._longest = text, 0, longest
        self._pace = Pace()

    def peek(self) -> str:
        """Move to the next character that is not white space, and return it. "" is the end."""
        found = NOT_SPACE.search(self._text, self._at)
        self._at = found.start() if found else len(self._text)
        return found[0] if found else ""

    def members(self) -> Iterator[None]:
        """Iterate over the next array or object, pausing for the caller to read each member."""
        closer = _CLOSERS[self.peek()]
        self._at += 1
        more = self.peek() != closer
        while more:
            self._pace()
            yield
            if more := self.peek() == ",":
                self._at += 1
            elif self.peek() != closer:
                self._fail("Expecting ',' delimiter")
        self._at += 1

    def keys(self, where: str) -> Iterator[str]:
        """Yield each key of the next object, pausing for the caller to read its value."""
        for count, _ in enumerate(self.members()):
            if count == MAX_FIELDS:
                raise TooLarge(where, f"has more than {MAX_FIELDS} fields")
            yield self._key()

    def record(self, where: str) -> Any:
        """Read the next JSON value as `value` does, except that an object is always a dict."""
        self._pace()
        if self.peek() != "{":
            return self.value(where)
        if (short := self._short()) is not None:
            return short
        return {key: self.value(f"{where}.{key[:100]}") for key in self.keys(where)}

    def value(self, where: str) -> Any:
        """Read the next JSON value. A long array or object stays text, in a Verbatim."""
        if self.peek() not in _CLOSERS:
            return self._scalar()
        if (short := self._short()) is not None:
            return short
        if json_scans.longer_than(self._longest, self._text, self._at):
            raise TooLarge(where, EVENT_TOO_LARGE)
        return Verbatim(self._rewrite(where, 1))

    def _short(self) -> Any:
        with suppress(json.JSONDecodeError, RecursionError):
            value, length = jsontext.value_at(self._text[self._at : self._at + SHORT_CHARACTERS], 0)
            self._at += length
            return value
        return None

    def _scalar(self) -> Any:
        value, self._at = jsontext.value_at(self._text, self._at)
        return value

    def _key(self) -> str:
        if self.peek() != '"':
            self._fail("Expecting property name enclosed in double quotes")
        key: str = self._scalar()
        if self.peek() != ":":
            self._fail("Expecting ':' delimiter")
        self._at += 1
        return key

    def _rewrite(self, where: str, depth: int) -> str:
        """Read the next JSON value, and return it as compact text."""
        if (opener := self.peek()) not in _CLOSERS:
            return jsontext.dumps(self._scalar())
        if depth > MAX_DEPTH:
            raise Invalid(where, jsontext.TOO_DEEP)
        if opener == "[":
            return f"[{','.join(self._items(where, depth))}]"
        # Of a key that comes twice, the last value stays.
        fields = dict(self._fields(where, depth))
        return f"{{{','.join(map(':'.join, fields.items()))}}}"

    def _items(self, where: str, depth: int) -> Iterator[str]:
        for _ in self.members():
            some = self._slice("[", depth, jsontext.compacted)
            yield some[1:-1] if some else self._rewrite(where, depth + 1)

    def _fields(self, where: str, depth: int) -> Iterator[tuple[str, str]]:
        for _ in self.members():
            if some := self._slice("{", depth, lambda text: jsontext.value_at(text, 0)[0]):
                yield from zip(
                    map(jsontext.dumps, some), map(jsontext.dumps, some.values()), strict=True
                )
            else:
                yield jsontext.dumps(self._key()), self._rewrite(where, depth + 1)

    def _slice(self, opener: str, depth: int, parse: Callable[[str], T]) -> T | None:
        """Parse as many whole members as a slice holds. None if the next is too long or deep."""
        self.peek()
        if not (members := json_scans.whole_members(self._text, self._at, MAX_DEPTH - depth)):
            return None
        try:
            parsed = parse(opener + members + _CLOSERS[opener])
        except json.JSONDecodeError as error:
            self._at += error.pos - 1
            self._fail(error.msg)
        self._at += len(members)
        return parsed

    def _fail(self, problem: str) -> NoReturn:
        raise json.JSONDecodeError(problem, self._text, self._at)
