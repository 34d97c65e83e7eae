"""Retrying a write while the database is unavailable, without storing it twice."""

import secrets
import time
from collections.abc import Callable
from typing import Any

from arbiter.errors import Unavailable
from arbiter.store.idempotency import Idempotency

RETRY_SECONDS = 0.25


def retried(write: Callable[[Idempotency], Any], seconds: float, finish_first: bool = False) -> Any:
    """Call `write` with one idempotency key until it succeeds, or `seconds` have passed.

    With `finish_first`, a Ctrl-C or an exit that interrupts it is put off until it is done.
    """
    once, until = Idempotency(secrets.token_hex(16), ""), time.monotonic() + seconds
    put_off: BaseException | None = None
    try:
        while True:
            try:
                return write(once)
            except Unavailable:
                if time.monotonic() > until:
                    raise
                time.sleep(RETRY_SECONDS)
            except (KeyboardInterrupt, SystemExit) as interruption:
                if put_off or not finish_first:
                    raise
                put_off = interruption
    finally:
        if put_off:
            raise put_off
