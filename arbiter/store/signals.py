"""Signals: messages for a stream's present readers, which travel by NOTIFY and are never stored."""

from typing import NamedTuple

from arbiter.formats.checks import EVENT_TYPE

CHANNEL = "arbiter_signals"
#: The type of a redacted event. As a signal's, it gives the highest seq that was redacted.
REDACTED = "stream.redacted"


class Signal(NamedTuple):
    """A message for those who are reading a stream now."""

    #: The stream's key.
    key: str
    type: str
    #: The payload, as one line of JSON text.
    data: str


def parse_signal(payload: str) -> tuple[str, Signal | None]:
    """Parse a NOTIFY payload into its origin and its signal.

    Any database client can send a NOTIFY, so one that would not make a sound frame has no signal.
    """
    origin, key, type, data = [*payload.split(" ", 3), "", "", ""][:4]
    is_sound = EVENT_TYPE.match(type) and data and "\n" not in data and "\r" not in data
    return origin, Signal(key, type, data) if is_sound else None
