"""A child process that renews a worker's lease while an agent's computation blocks the worker.

Python lets the lease's thread run between any two bytecodes, but not during one long call into C.
So a child process listens to the worker's renewals. When they stop while the worker still uses CPU
time, it renews in its place. A worker that is dead, stopped or stuck uses none, and loses its
lease.
"""

import json
import select
import subprocess
import sys
from contextlib import closing, suppress
from typing import Any

import psutil
import psycopg2

from arbiter.postgres.connections import connect
from arbiter.postgres.credentials import current
from arbiter.runtime import Runtime

#: How often the child is given the address anew, since its password may be a short-lived token.
CREDENTIALS_SECONDS = 60

_RENEW = "UPDATE arbiter.workers SET renewed_at = arbiter.now_ms() WHERE id = %s"


def start_keeper(runtime: Runtime) -> None:
    """Start the child process that renews this worker's lease. It exits when the worker does."""
    command = [sys.executable, "-m", __name__, str(runtime.lease.interval * 1.5)]
    keeper = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)
    pipe = keeper.stdin
    assert pipe

    def tell(**news: object) -> None:
        with suppress(OSError):
            pipe.write(json.dumps(news, default=str).encode() + b"\n")

    def tell_address() -> None:
        with suppress(psycopg2.Error):  # The worker's own connections report that.
            tell(address=dict(current(runtime.address)))

    runtime.lease.on_renewal = lambda lease_id: tell(lease_id=lease_id)
    tell_address()
    runtime.jobs.every(CREDENTIALS_SECONDS, tell_address)


def _keep(late_seconds: float) -> None:
    pipe, worker = open(0, "rb", buffering=0), psutil.Process().parent()  # noqa: SIM115
    known: dict[str, Any] = {}
    used = 0.0
    while worker:
        if told := select.select([pipe], [], [], late_seconds)[0]:
            if not (line := pipe.readline()):
                return
            known |= json.loads(line)
        before, used = used, sum(worker.cpu_times()[:2])
        if not told and len(known) == 2 and used - before > late_seconds / 10:
            with (
                suppress(psycopg2.Error),
                closing(connect(known["address"], None, quiet=True)) as connection,
            ):
                connection.cursor().execute(_RENEW, [known["lease_id"]])


if __name__ == "__main__":
    with suppress(psutil.NoSuchProcess):
        _keep(float(sys.argv[1]))
