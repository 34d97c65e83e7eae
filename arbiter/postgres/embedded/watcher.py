"""The watcher: a process that stops the embedded Postgres if its last user dies without doing so.

TERM ends `flask run` without running `atexit`, and its reloader kills its child outright. No signal
handler can help, so a small shell process waits for the users' locks to go.
"""

import os
import shutil
import subprocess
from pathlib import Path

from arbiter.postgres.embedded import locks

# The `&` makes it an orphan, since gunicorn's master takes each of its children for a worker. It
# stays in the user's process group: a TERM to the group passes it by, and a KILL takes it along.
_SCRIPT = r"""
data=$1 users=$2 control=$3 watcher=$4
trap '' HUP INT QUIT TERM
watch() {
    # A new user may come between the wait and the control lock, so ask again under that.
    while :; do
        flock -x "$users" && flock -u "$users" && flock -x "$control" || return
        flock -xn "$users" && break
        flock -u "$control"
    done
    # The pid may be a stale one, or another container's. INT is Postgres's fast shutdown.
    if read -r pid < "$data/postmaster.pid" &&
        tr '\0' '\n' < "/proc/$pid/cmdline" | grep -qxF -e "$data" && kill -INT "$pid"
    then
        tries=600
        while [ -e "$data/postmaster.pid" ] && [ $((tries -= 1)) -gt 0 ]; do sleep 0.1; done
    fi
    # Before the control lock goes, so that the next user starts a watcher of its own.
    flock -u "$watcher"
}
watch &
"""


def ensure_watcher(folder: Path, data: Path) -> None:
    """Start the folder's watcher process, unless one is running or flock(1) is missing.

    The caller must hold the control lock and the users lock.
    """
    with locks.locked_if_free(folder / locks.WATCHER) as watcher:
        if watcher is None or not shutil.which("flock"):
            return
        # Opened anew: a descriptor of ours would share our lock, and keep it after we have gone.
        with (
            (folder / locks.USERS).open("a") as users,
            (folder / locks.CONTROL).open("a") as control,
        ):
            descriptors = (users.fileno(), control.fileno(), watcher)
            subprocess.run(
                ["/bin/sh", "-c", _SCRIPT, "arbiter-watcher", data, *map(str, descriptors)],
                cwd="/",
                env={"PATH": os.environ.get("PATH", os.defpath)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=descriptors,
            )
