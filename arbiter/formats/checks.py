"""Validating stream names and events, for both the server and `arbiter publish`."""

import re
from typing import Any, NamedTuple

from arbiter.errors import Invalid, TooLarge
from arbiter.formats import jsontext
from arbiter.formats.jsontext import Convert

MAX_EVENT_BYTES = 4 * 2**20
MAX_BATCH_EVENTS = 10_000
MAX_SIGNAL_BYTES = 4096
EVENT_TOO_LARGE = "is larger than the 4 MiB that an event may be"
EVENT_FIELDS = frozenset({"type", "data"})
EVENT_TYPE = re.compile(r"[A-Za-z0-9_.:-]{1,100}\Z")
#: The pattern of a valid stream name. A name is written into URL paths and into JSON text, so no
#: character may need escaping in either.
STREAM_NAME = re.compile("[A-Za-z0-9][A-Za-z0-9._:@+=~'-]{0,199}")
STREAM_NAME_RULE = (
    "must be 1 to 200 ASCII letters, digits or . _ : @ + = ~ ' -, and begin with a letter or digit"
)


class NewEvent(NamedTuple):
    """An event that is ready to store, and has no seq yet."""

    type: str
    #: The event's payload, as one line of JSON text.
    data: str
    #: The id of what the event is about, so a reader can follow one thing in a shared stream.
    subject: str = ""


def check_stream_name(name: object, location: str) -> str:
    if not isinstance(name, str) or not STREAM_NAME.fullmatch(name):
        raise Invalid(location, STREAM_NAME_RULE)
    return name


def check_type(name: object, location: str) -> str:
    if not isinstance(name, str) or not EVENT_TYPE.match(name):
        raise Invalid(location, "must be 1 to 100 letters, digits or _ . : -")
    return name


def payload(
    value: Any, location: str, convert: Convert | None = None, nan_as_null: bool = False
) -> str:
    """Serialise an event's data to JSON text. Raise Invalid if that fails or exceeds a limit."""
    try:
        text = jsontext.dumps(value, convert, nan_as_null)
    except RecursionError:
        raise Invalid(location, jsontext.TOO_DEEP) from None
    except (TypeError, ValueError) as error:
        raise Invalid(location, str(error)) from None
    if len(text) > 2 * jsontext.MAX_DEPTH:  # Anything shorter can break neither limit.
        if text.count("[") + text.count("{") > jsontext.MAX_DEPTH and jsontext.too_deep(value):
            raise Invalid(location, jsontext.TOO_DEEP)
        if len(text) * 4 > MAX_EVENT_BYTES and len(text.encode()) > MAX_EVENT_BYTES:
            raise TooLarge(location, EVENT_TOO_LARGE)
    return text


def check_event(item: object, where: str, fields: frozenset[str] = EVENT_FIELDS) -> dict[str, Any]:
    """Return `item` if it is a dict with `data` and only the allowed fields, or raise Invalid."""
    if type(item) is not dict:
        raise Invalid(where, 'must be an object like {"type": ..., "data": ...}')
    if "data" not in item:
        raise Invalid(f"{where}.data", "is required")
    if not item.keys() <= fields:
        stray = min(item.keys() - fields)[:100]
        raise Invalid(f"{where}.{stray}", "is not a field of an event; put it in data")
    return item


def check_batch(count: int, location: str = "body") -> None:
    if count > MAX_BATCH_EVENTS:
        raise TooLarge(location, f"holds more than the {MAX_BATCH_EVENTS} events of a batch")


def stream_event(where: str, item: dict[str, Any], convert: Convert | None = None) -> NewEvent:
    """Validate an event for a named stream, where `stream.*` types are reserved, and encode it."""
    name = check_type(item.get("type", "message"), f"{where}.type")
    if name.startswith("stream."):
        raise Invalid(f"{where}.type", "may not begin with 'stream.': those types are the server's")
    return NewEvent(name, payload(item["data"], f"{where}.data", convert))


def signal_event(where: str, item: dict[str, Any], convert: Convert | None = None) -> NewEvent:
    """Validate and encode a signal, which is like an event but must fit into a NOTIFY."""
    event = stream_event(where, item, convert)
    if len(event.data.encode()) > MAX_SIGNAL_BYTES:
        raise TooLarge(f"{where}.data", "is larger than the 4 KiB that a signal may be")
    return event
