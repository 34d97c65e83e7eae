"""Retrying a write while the database is unavailable, without storing it twice."""

import secrets
import time
from collections.abc import Callable
from typing import Any

from arbiter.errors import Unavailable
from arbiter.store.idempotency import Idempotency

RETRY_SECONDS = 0.25


def retried(write: Callable[[Idempotency], Any], seconds: float) -> Any:
    """Call `write` with one idempotency key, retrying on Unavailable for up to `seconds`."""
    once, until = Idempotency(secrets.token_hex(16), ""), time.monotonic() + seconds
    while True:
        try:
            return write(once)
        except Unavailable:
            if time.monotonic() > until:
                raise
        time.sleep(RETRY_SECONDS)
