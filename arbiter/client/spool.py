"""Lines that the server has yet to acknowledge, on disk as NDJSON."""

import os
import shutil
import tempfile
import threading
from pathlib import Path

from arbiter.client.batching import Batch
from arbiter.client.lines import encode_line


class Spool:
    """One thread adds lines while another sends them."""

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="arbiter-run-", suffix=".ndjson")
        self.path = Path(name)
        self._file = os.fdopen(descriptor, "r+b")
        self._lock = threading.Lock()
        self._sent = 0

    def add(self, lines: list[dict[str, object]]) -> None:
        encoded = b"".join(map(encode_line, lines))
        with self._lock:
            self._file.seek(0, os.SEEK_END)
            self._file.write(encoded)
            self._file.flush()

    def first_lines(self, size: int) -> list[bytes]:
        """About `size` bytes of them."""
        with self._lock:
            self._file.seek(self._sent)
            return self._file.readlines(size)

    def acknowledge(self, lines: list[bytes], stored: Batch) -> None:
        """Drop the part of `lines`, the first ones, that was stored."""
        with self._lock:
            self._sent += sum(map(len, lines[: stored.count]))
            if stored.rest:
                self._sent += len(lines[0]) - len(stored.rest)
                self._file.seek(self._sent)
                self._file.write(stored.rest)
            if self._sent == self._file.seek(0, os.SEEK_END):
                self._sent = self._file.truncate(0)

    def close(self) -> Path | None:
        """Remove the file, or leave in it only what was never acknowledged and say where it is."""
        with self._lock, self._file:
            if self._sent == self._file.seek(0, os.SEEK_END):
                self.path.unlink()
                return None
            self._file.seek(self._sent)
            with self.path.open("r+b") as start:
                shutil.copyfileobj(self._file, start)
                start.truncate()
            return self.path
