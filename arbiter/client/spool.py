"""Lines that the server has yet to acknowledge, on disk as NDJSON."""

import json
import os
import shutil
import tempfile
import threading
from pathlib import Path

BATCH_BYTES = 2**20
BATCH_LINES = 5000


class Spool:
    """One thread adds lines while another sends them."""

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="arbiter-run-", suffix=".ndjson")
        self.path = Path(name)
        self._file = os.fdopen(descriptor, "r+b")
        self._lock = threading.Lock()
        self._sent = 0

    def add(self, lines: list[dict[str, object]]) -> None:
        text = "".join([json.dumps(line) + "\n" for line in lines])
        with self._lock:
            self._file.seek(0, os.SEEK_END)
            self._file.write(text.encode())
            self._file.flush()

    def next_batch(self) -> list[bytes]:
        with self._lock:
            self._file.seek(self._sent)
            return self._file.readlines(BATCH_BYTES)[:BATCH_LINES]

    def acknowledge(self, batch: list[bytes]) -> None:
        with self._lock:
            self._sent += sum(map(len, batch))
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
