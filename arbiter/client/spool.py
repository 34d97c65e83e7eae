"""The disk buffer of `arbiter run`: lines that the server has yet to acknowledge, as NDJSON."""

import os
import shutil
import tempfile
import threading
from pathlib import Path

from arbiter.client.batching import BATCH_BYTES, Batch


class Spool:
    """Keeps lines in a temporary file until they are acknowledged.

    One thread adds lines while another sends them.
    """

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="arbiter-run-", suffix=".ndjson")
        self.path = Path(name)
        #: About how large a batch is.
        self.batch_bytes = BATCH_BYTES
        #: If false, lines are still kept, but none is offered for sending.
        self.sending = True
        self._file = os.fdopen(descriptor, "r+b", buffering=0)
        self._lock = threading.Lock()
        self._sent = self._size = 0

    def add(self, lines: bytes, size: int) -> None:
        """Append encoded lines, all or none."""
        with self._lock:
            try:
                self._write(lines, self._size)
            except OSError:
                self._file.truncate(self._size)
                raise
            self._size += size

    def next_batch(self) -> list[bytes]:
        """Read the oldest lines. They stay in the file until they are acknowledged."""
        with self._lock:
            if not self.has_batch():
                return []
            with open(self._file.fileno(), "rb", closefd=False) as reader:
                reader.seek(self._sent)
                return reader.readlines(self.batch_bytes)

    def has_batch(self) -> bool:
        return self.sending and self._sent < self._size

    def is_full(self) -> bool:
        return False

    def acknowledge(self, lines: list[bytes], stored: Batch) -> None:
        """Drop from the file as much of the batch `lines` as the server has stored."""
        with self._lock:
            self._sent += sum(map(len, lines[: stored.count]))
            if stored.rest:
                self._sent += len(lines[0]) - len(stored.rest)
                self._write(stored.rest, self._sent)
            if self._sent == self._size:
                self._sent = self._size = self._file.truncate(0)

    def close(self) -> Path | None:
        """Remove the file, or leave in it only the unacknowledged lines and return its path."""
        with self._lock, self._file:
            self.sending = False
            if self._sent == self._size:
                self.path.unlink()
                return None
            self._file.seek(self._sent)
            with self.path.open("r+b") as start:
                shutil.copyfileobj(self._file, start)
                start.truncate()
            return self.path

    def _write(self, data: bytes, offset: int) -> None:
        self._file.seek(offset)
        while data:
            data = data[self._file.write(data) :]
