"""A server of the soak, whose log grows too long to be read whole each time."""

import os
import time

from tests.support.server import Server


class SoakServer(Server):
    @property
    def log_size(self):
        return os.fstat(self._log.fileno()).st_size

    def log_since(self, offset):
        return os.pread(self._log.fileno(), self.log_size - offset, offset).decode(errors="replace")

    def start(self):
        """Start it again, as a supervisor would, if a fault cuts its first look at the database."""
        deadline = time.monotonic() + 30
        while True:
            offset = self.log_size
            try:
                return super().start()
            except AssertionError:
                was_cut = "Error: cannot migrate the database" in self.log_since(offset)
                if not was_cut or time.monotonic() > deadline:
                    raise
