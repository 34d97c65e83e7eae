"""Letting a process wait for the work that it must finish before it stops."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from arbiter.errors import Unavailable


class Gate:
    """Counts the blocks that are under way, so that a process can wait for them."""

    def __init__(self) -> None:
        self._inside: set[object] = set()
        self._closed = False

    @contextmanager
    def passing(self) -> Iterator[None]:
        """Run a block that `close` waits for. Raises Unavailable if the gate is closed."""
        self._inside.add(token := object())  # First, so that `close` sees it or it sees `close`.
        try:
            if self._closed:
                raise Unavailable("the server is shutting down; nothing was committed")
            yield
        finally:
            self._inside.discard(token)

    def close(self, seconds: float) -> None:
        """Let no more blocks in, and wait up to `seconds` for those that are under way."""
        self._closed, until = True, time.monotonic() + seconds
        while self._inside and time.monotonic() < until:
            time.sleep(0.005)
