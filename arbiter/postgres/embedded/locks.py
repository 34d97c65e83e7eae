"""The lock files by which processes share one folder. Released versions use them too.

The kernel drops the locks of the dead, so `kill -9` leaves nothing to clean up.
"""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

#: Each process that uses the Postgres holds it shared, and the last to leave stops the Postgres.
USERS = "users.lock"
#: Only one process at a time starts or stops the Postgres.
CONTROL = "control.lock"
#: Postgres inherits it, which shows that it lives even to another container on the same volume.
LIFE = "life.lock"
#: The watcher holds it, so that a folder has only one.
WATCHER = "watcher.lock"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    with path.open("a") as file:
        while not _try_lock(file.fileno()):  # A blocking flock would stop every greenlet.
            time.sleep(0.05)
        try:
            yield
        finally:  # Closing is not enough: a child that was forked meanwhile has the file open too.
            fcntl.flock(file, fcntl.LOCK_UN)


@contextmanager
def locked_if_free(path: Path) -> Iterator[int | None]:
    """The descriptor, for a new process to inherit. None means that an old one holds the lock."""
    with path.open("a") as file:
        yield file.fileno() if _try_lock(file.fileno()) else None


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
