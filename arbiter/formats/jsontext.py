"""Lossless JSON: parsing and serialising that preserve a value as it was written.

Numbers keep their spelling, keys their order, and strings every code unit, NUL and lone surrogates
included. `dumps` escapes every kind of line break, Unicode's too.
"""

import json
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NoReturn

from arbiter.errors import Invalid

MAX_DEPTH = 100
TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"

NOT_SPACE = re.compile(r"[^ \t\r\n]")
_STRING_OR_CONSTANT = re.compile(r'"(?:[^"\\]|\\.)*+"|(NaN|-?Infinity)')


@dataclass(frozen=True, slots=True)
class Verbatim:
    """JSON text that `dumps` writes unchanged, such as a number that a float would respell."""

    text: str

    @classmethod
    def array(cls, texts: Iterable[str]) -> "Verbatim":
        return cls(f"[{','.join(texts)}]")


Convert = Callable[[Any], Any]


class _HoldsVerbatim(Exception):
    """Aborts the fast encoder when it meets a `Verbatim`, which needs the slower path."""


class _NotANumber(ValueError):
    """Aborts the decoder when it meets NaN or Infinity, which JSON does not allow."""


def _float(text: str) -> float | Verbatim:
    number = float(text)
    return number if repr(number) == text else Verbatim(text)


def _int(text: str) -> int | Verbatim:
    return Verbatim(text) if text == "-0" or len(text) > 100 else int(text)


def _constant(name: str) -> None:
    raise _NotANumber(f"{name} is not a JSON number")


def _unknown(value: object) -> NoReturn:
    if isinstance(value, Verbatim):
        raise _HoldsVerbatim
    raise TypeError(f"a {type(value).__name__} cannot be written as JSON")


_decoder = json.JSONDecoder(parse_float=_float, parse_int=_int, parse_constant=_constant)
_checker = json.JSONDecoder(parse_float=len, parse_int=len, parse_constant=_constant)
_encoder = partial(
    json.JSONEncoder, ensure_ascii=False, check_circular=False, separators=(",", ":")
)
_encode = _encoder(default=_unknown, allow_nan=False).encode
_encode_with_nan = _encoder(default=_unknown).encode

loads = _decoder.decode


def value_at(text: str, index: int) -> tuple[Any, int]:
    """Parse the JSON value that begins at `index`, and return it with the index where it ends."""
    try:
        return _decoder.raw_decode(text, index)
    except _NotANumber as error:
        found = next(match for match in _STRING_OR_CONSTANT.finditer(text, index) if match[1])
        raise json.JSONDecodeError(str(error), text, found.start()) from None


def values(text: str, location: str, first_line: int = 1) -> Iterator[Any]:
    """Yield each JSON value in a text that holds one or, like NDJSON, several."""
    index = 0
    try:
        while start := NOT_SPACE.search(text, index):
            value, index = value_at(text, start.start())
            yield value
    except json.JSONDecodeError as error:
        raise malformed(location, error, first_line) from None
    except RecursionError:
        raise Invalid(location, TOO_DEEP) from None


def value_or_text(text: str) -> Any:
    """Parse text that may be JSON. If it is not, or is nested too deeply, return it as it is."""
    try:
        value = loads(text)
    except (ValueError, RecursionError):
        return text
    return text if too_deep(value) else value


def compacted(text: str) -> str:
    """Re-serialise JSON text without whitespace, with a fast path for text that has no strings."""
    if '"' not in text:
        with suppress(_NotANumber):
            _checker.decode(text)
            return "".join(text.split())
    return dumps(value_at(text, 0)[0])


def malformed(location: str, error: json.JSONDecodeError, first_line: int = 1) -> Invalid:
    """Turn a JSON syntax error into an Invalid error that gives its line and column."""
    place = f"line {error.lineno + first_line - 1}, column {error.colno}"
    return Invalid(location, f"is not valid JSON at {place}: {error.msg.removesuffix(' at')}")


def dumps(value: object, convert: Convert | None = None, nan_as_null: bool = False) -> str:
    """Serialise a value as one line of compact JSON.

    `convert` turns a value of a type that JSON lacks into one that it has, or raises TypeError.
    NaN and the infinities raise ValueError, unless `nan_as_null` has them written as null.
    """
    text = value.text if type(value) is Verbatim else _compact(value, convert, nan_as_null)
    if nan_as_null and ("NaN" in text or "Infinity" in text):
        text = _STRING_OR_CONSTANT.sub(lambda match: "null" if match[1] else match[0], text)
    if text.isascii():
        return text
    text = text.replace("\x85", "\\u0085").replace("\u2028", "\\u2028").replace("\u2029", "\\u2029")
    return text.encode(errors="backslashreplace").decode()  # Escapes lone surrogates.


def to_python(text: str, object_hook: Convert | None = None) -> Any:
    """Parse stored JSON into plain values, as a host's code gets them.

    A number that Python refuses for its length is infinite, as `1e999` is.
    """
    try:
        return json.loads(text, object_hook=object_hook)
    except ValueError:
        return json.loads(text, object_hook=object_hook, parse_int=_int_or_infinity)


def _int_or_infinity(text: str) -> int | float:
    try:
        return int(text)
    except ValueError:
        return float(text)


def to_check(value: Any) -> Any:
    """Parse a `Verbatim` so that its structure can be validated; return other values unchanged.

    The parsed numbers may be wrong, so the result must not be stored.
    """
    return json.loads(value.text, parse_int=len) if isinstance(value, Verbatim) else value


def _compact(value: object, convert: Convert | None, allow_nan: bool) -> str:
    try:
        return _encode_with_nan(value) if allow_nan else _encode(value)
    except _HoldsVerbatim:
        pass
    except TypeError:
        if convert is None:
            raise
    # The encoder has no way to write text as it is, so a mark that no data holds stands in.
    mark, texts = secrets.token_hex(12), []

    def stand_in(item: object) -> Any:
        if not isinstance(item, Verbatim):
            return (convert or _unknown)(item)
        texts.append(item.text)
        return mark

    around = _encoder(default=stand_in, allow_nan=allow_nan).encode(value).split(f'"{mark}"')
    return "".join(chain.from_iterable(zip(around, [*texts, ""], strict=True)))


def too_deep(value: object) -> bool:
    """Return whether a value nests lists and dicts more than `MAX_DEPTH` levels deep."""
    level: list[Any] = [value]
    for _ in range(MAX_DEPTH + 1):
        nests = [item for item in level if isinstance(item, dict | list | tuple)]
        if not nests:
            return False
        level = [x for nest in nests for x in (nest.values() if isinstance(nest, dict) else nest)]
    return True
