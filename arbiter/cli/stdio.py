"""Reads and writes the standard streams without loss, even if they are closed or non-blocking.

The non-blocking mode is shared with every process that holds the stream, so it is left as it is,
and we wait for the stream instead.
"""

import io
import os
import select
import sys
from typing import Any


def read_some(descriptor: int, size: int) -> bytes:
    """Wait for input, and read up to `size` bytes of it. Only the end of the input is empty."""
    while True:
        try:
            return os.read(descriptor, size)
        except BlockingIOError:
            select.select([descriptor], [], [])


def write_all(descriptor: int, data: bytes) -> None:
    """Write all of `data`, and wait whenever the descriptor is full."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


class _WaitingFile(io.FileIO):
    """A file whose writes block until they are complete, even on a non-blocking descriptor."""

    def write(self, data: Any) -> int:
        write_all(self.fileno(), data)
        return len(data)


def prepare_streams() -> None:
    """Open /dev/null for each closed standard stream, and make stdout and stderr wait when full.

    Call it before anything is opened. It serves click's and logging's messages too.
    """
    # The next socket or file would take the number of a closed stream, and get what we print.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    sys.stdin = sys.stdin or os.fdopen(0, closefd=False)
    if os.name != "posix":  # A Windows console needs the streams that Python made for it.
        return
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) and stream is getattr(sys, f"__{name}__"):
            file = _WaitingFile(stream.fileno(), "w", closefd=False)
            text = io.TextIOWrapper(file, stream.encoding, stream.errors, write_through=True)
            setattr(sys, name, text)
