"""Parsing Retry-After headers, by which another server says how long to wait before a retry."""

import re
import time
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime

import httpx

_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?")


def seconds_to_wait(headers: httpx.Headers) -> float:
    """Return the seconds that Retry-After asks for, or 0 if it is missing, malformed or past."""
    # OpenAI and Azure send this beside the standard header, and it is the more exact.
    if _NUMBER.fullmatch(milliseconds := headers.get("Retry-After-Ms", "")):
        return float(milliseconds) / 1000
    if _NUMBER.fullmatch(asked := headers.get("Retry-After", "")):
        return float(asked)
    with suppress(ValueError, OverflowError):
        date = parsedate_to_datetime(asked)
        # HTTP's oldest form of date names no zone, and means UTC.
        return max(0, date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time())
    return 0
