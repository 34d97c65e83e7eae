"""Logging and counting failures that have no caller to raise them to, or only a retrying one.

A failure that lasts recurs with every request and every job. Each is counted, and the first of its
kind in each minute is logged.
"""

import logging
import math
import os
import time
import traceback
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Literal

from arbiter.errors import Unavailable

log = logging.getLogger("arbiter")

Cause = Literal["unreachable", "disk_full", "timeout", "overloaded", "other"]

LOG_EVERY_SECONDS = 60
_KINDS_REMEMBERED = 1000

#: This process's failures by cause, as counts that have yet to be added to the metrics.
unsaved_failures: Counter[str] = Counter()
_logged_at: dict[Hashable, float] = {}

if hasattr(os, "register_at_fork"):  # Or each child would count its parent's failures again.
    os.register_at_fork(after_in_child=unsaved_failures.clear)


def report(cause: Cause, kind: Hashable, message: str, level: int = logging.WARNING) -> None:
    """Count a failure, and log its message unless its `kind` was logged in the last minute."""
    unsaved_failures[f"failures_total:{cause}"] += 1
    if (now := time.monotonic()) - _logged_at.get(kind, -math.inf) >= LOG_EVERY_SECONDS:
        if len(_logged_at) >= _KINDS_REMEMBERED:
            _logged_at.clear()
        _logged_at[kind] = now
        log.log(level, "%s", message)


def log_failure(what: str, error: BaseException) -> None:
    """Report an exception's type and traceback, but not its message, which may quote a payload."""
    name = type(getattr(error, "orig", None) or error).__name__
    where = "".join(traceback.format_tb(error.__traceback__)).rstrip()
    report("other", (what, name, where), f"{what} failed with {name}\n{where}", logging.ERROR)


def overloaded(refusal: str) -> Unavailable:
    """Report that work is refused for lack of room or time, and return the error to raise."""
    report("overloaded", refusal, f"Refusing work: {refusal}")
    return Unavailable(refusal)


def call_logged(what: str, function: Callable[..., object], *args: object) -> None:
    """Call a function whose failure must not reach the caller, as after a commit."""
    try:
        function(*args)
    except Exception as error:
        log_failure(what, error)
