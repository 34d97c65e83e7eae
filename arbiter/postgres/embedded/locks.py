"""The lock files by which processes share one embedded Postgres and its data folder.

Released versions use the same files. The kernel drops a dead process's locks, so `kill -9` leaves
nothing to clean up.
"""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

#: The lock file that each process using the Postgres holds shared. The last to leave stops it.
USERS = "users.lock"
#: The lock file that a process holds while it starts or stops the Postgres.
CONTROL = "control.lock"
#: The lock file that Postgres inherits and holds while it runs. It shows that the server is alive,
#: even to another container on the same volume.
LIFE = "life.lock"
#: The lock file that the watcher process holds, so that a data folder has only one watcher.
WATCHER = "watcher.lock"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on a file for the block, polling until it is free."""
    with path.open("a") as file:
        while not _try_lock(file.fileno()):  # A blocking flock would stop every greenlet.
            time.sleep(0.05)
        try:
            yield
        finally:  # Closing is not enough: a child that was forked meanwhile has the file open too.
            fcntl.flock(file, fcntl.LOCK_UN)


@contextmanager
def locked_if_free(path: Path) -> Iterator[int | None]:
    """Lock a file without waiting, and yield its descriptor, or None if the lock is taken.

    A child process that inherits the descriptor keeps the lock after the block.
    """
    with path.open("a") as file:
        yield file.fileno() if _try_lock(file.fileno()) else None


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
