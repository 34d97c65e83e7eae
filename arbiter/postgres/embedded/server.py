"""Starting, sharing and stopping the embedded Postgres of one data folder."""

import atexit
import fcntl
import hashlib
import os
import pwd
import shutil
import socket
import stat
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs
import psutil

from arbiter.concurrency.failures import report
from arbiter.errors import SetupError
from arbiter.postgres.connections import Address
from arbiter.postgres.embedded import binaries, locks
from arbiter.postgres.embedded.watcher import ensure_watcher

_SETTINGS = """
listen_addresses = ''
max_connections = 300
shared_buffers = 256MB
max_wal_size = 2GB
log_min_error_statement = panic
log_error_verbosity = terse
"""
_ENVIRONMENT = {
    "PATH": os.defpath,
    "LC_ALL": "C",
    # Or glibc returns each large page's buffers to the kernel, and faults them in for the next.
    "MALLOC_MMAP_THRESHOLD_": str(8 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(16 * 2**20),
}

#: The descriptor of the users lock that each instance holds. The key includes the pid, since a
#: forked child shares the lock but does not own it.
_users_locks: dict[tuple["EmbeddedPostgres", int], int] = {}


class EmbeddedPostgres:
    """A Postgres server in a local folder, shared by all the processes that use that folder."""

    def __init__(self, folder: Path | None) -> None:
        # Postgres refuses root, and `nobody` cannot enter root's home.
        self._user = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
        default = Path("/var/lib/arbiter") if self._user else platformdirs.user_data_path("arbiter")
        self.folder = (folder or default).resolve()
        self._control, self._life = self.folder / locks.CONTROL, self.folder / locks.LIFE
        self._home = self.folder / "postgres"
        self.data = self._home / "data"
        self._sockets = self._home
        if len(os.fsencode(self._home)) > 80 or set(str(self._home)) & set(",'\"\\"):
            digest = hashlib.sha256(os.fsencode(self._home)).hexdigest()[:16]
            self._sockets = Path(f"/tmp/arbiter-{digest}")  # A socket's path must be short.

    @property
    def address(self) -> Address:
        return {"host": str(self._sockets), "port": 5432, "user": "postgres", "dbname": "postgres"}

    def use(self) -> Address:
        """Start the Postgres if need be, and return its address. It runs until `leave` or exit."""
        try:
            if not self.folder.exists():
                self.folder.mkdir(parents=True, exist_ok=True)
                self.folder.chmod(0o711 if self._user else 0o700)
            with locks.locked(self._control):
                users = os.open(self.folder / locks.USERS, os.O_CREAT | os.O_RDWR, 0o600)
                fcntl.flock(users, fcntl.LOCK_SH)
                _users_locks[self, os.getpid()] = users
                ensure_watcher(self.folder, self.data)
                self._start()
        except OSError as error:
            raise SetupError(f"cannot keep data in ARBITER_DATA_DIR: {error}") from None
        return self.address

    def leave(self) -> None:
        """Stop using the embedded Postgres, and shut it down if no other process uses it."""
        if (users := self._take_users_lock()) is None:
            return
        with open(users), suppress(OSError, SetupError), locks.locked(self._control):
            try:
                fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if self._visible():
                    self.run("pg_ctl", "stop", "-w", "-m", "fast", "-D", self.data)
            finally:
                fcntl.flock(users, fcntl.LOCK_UN)

    def abandon(self) -> None:
        """Stop using the embedded Postgres, and leave any shutdown to the watcher process.

        It never blocks, so a finalizer may call it.
        """
        if (users := self._take_users_lock()) is not None:
            os.close(users)

    def restart_if_dead(self) -> None:
        """Restart the embedded Postgres and its watcher process, if either was killed."""
        with locks.locked(self._control):
            if (self, os.getpid()) not in _users_locks:  # We have left, and would not stop it.
                return
            ensure_watcher(self.folder, self.data)
            with locks.locked_if_free(self._life) as server_lock:
                try:
                    if server_lock is not None:
                        self._launch(server_lock)
                except SetupError as error:
                    report("unreachable", self.folder, f"Cannot restart the {error}")

    def run(
        self, program: str | Path, *arguments: str | Path, inherits: Sequence[int] = ()
    ) -> None:
        """Run one of Postgres's programs as the data's owner. Raise SetupError if it fails."""
        owner: dict[str, Any] = {}
        if self._user:
            owner = {"user": self._user.pw_uid, "group": self._user.pw_gid, "extra_groups": []}
        result = subprocess.run(
            [self._binaries() / program, *arguments],
            cwd="/",
            env=_ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            pass_fds=inherits,
            start_new_session=True,  # Ctrl-C is for the server, which then stops Postgres.
            **owner,
        )
        if result.returncode:
            problem = " ".join(result.stderr.split())
            raise SetupError(f"embedded Postgres: {problem} (see {self._home / 'log'})")

    def _start(self) -> None:
        self._check_reachable()
        self._make_private(self._home)
        self._make_private(self._sockets)  # First, or another user's socket could pose as ours.
        until = time.monotonic() + 30
        while not self._accepts_connections():
            with locks.locked_if_free(self._life) as server_lock:
                if server_lock is not None:
                    return self._launch(server_lock)
            if time.monotonic() > until:
                raise SetupError(f"the Postgres of {self.folder} runs, but cannot be reached")
            time.sleep(0.1)  # The backends of a killed one take a moment to leave.
        return None

    def _launch(self, server_lock: int) -> None:
        if not self.data.exists():
            fresh = self._home / "fresh"  # Renamed when whole, so a killed initdb leaves no data.
            shutil.rmtree(fresh, ignore_errors=True)
            self.run("initdb", "-D", fresh, "-U", "postgres", "-A", "trust", "-E", "UTF8")
            with (fresh / "postgresql.conf").open("a") as file:
                file.write(_SETTINGS)
            fresh.rename(self.data)
        # Its pid is known to be dead, but a zombie or another process may have it by now.
        (self.data / "postmaster.pid").unlink(missing_ok=True)
        (self._sockets / ".s.PGSQL.5432.lock").unlink(missing_ok=True)
        options = "-k '\"" + str(self._sockets) + "\"'"
        arguments = ("-w", "-D", self.data, "-l", self._home / "log", "-o", options)
        in_use = self._binaries()
        self.run(in_use / "pg_ctl", "start", *arguments, inherits=[server_lock])
        if self._user:
            binaries.remove_other_copies(self.folder, in_use)

    def _take_users_lock(self) -> int | None:
        return _users_locks.pop((self, os.getpid()), None)

    def _accepts_connections(self) -> bool:
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(self._sockets / ".s.PGSQL.5432")) == 0

    def _visible(self) -> bool:
        """Return whether the pid in `postmaster.pid` is this Postgres, in our pid namespace."""
        try:
            process = psutil.Process(int((self.data / "postmaster.pid").read_text().split()[0]))
            return str(self.data) in process.cmdline()
        except (OSError, ValueError, IndexError, psutil.Error):
            return False

    def _check_reachable(self) -> None:
        for folder in (self.folder, *self.folder.parents) if self._user else ():
            status = folder.stat()
            if not status.st_mode & stat.S_IXOTH and status.st_uid != self._uid:
                raise SetupError(
                    f"as root, Postgres runs as 'nobody', who cannot enter {folder}; "
                    "set ARBITER_DATA_DIR to a folder like /var/lib/arbiter, or set DATABASE_URL"
                )

    @property
    def _uid(self) -> int:
        return self._user.pw_uid if self._user else os.geteuid()

    def _make_private(self, folder: Path) -> None:
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid not in (self._uid, os.geteuid()):
            raise SetupError(f"{folder} belongs to another user; choose another ARBITER_DATA_DIR")
        folder.chmod(0o700)
        if self._user:
            os.chown(folder, self._user.pw_uid, self._user.pw_gid)

    def _binaries(self) -> Path:
        return binaries.find(copy_into=self.folder if self._user else None)


@atexit.register
def _leave_all() -> None:
    for postgres, _ in list(_users_locks):
        postgres.leave()
