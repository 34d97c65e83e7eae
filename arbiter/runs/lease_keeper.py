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

import psutil
import psycopg2

from arbiter.postgres.connections import connect
from arbiter.runtime import Runtime

_RENEW = "UPDATE arbiter.workers SET renewed_at = arbiter.now_ms() WHERE id = %s"


def start_keeper(runtime: Runtime) -> None:
    """Start the child process that renews this worker's lease. It exits when the worker does."""
    command = [sys.executable, "-m", __name__, str(runtime.lease.interval * 1.5)]
    keeper = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)
    pipe = keeper.stdin
    assert pipe
    pipe.write(json.dumps(dict(runtime.address), default=str).encode() + b"\n")

    def tell(lease_id: str) -> None:
        with suppress(OSError):
            pipe.write(lease_id.encode() + b"\n")

    runtime.lease.on_renewal = tell


def _keep(late_seconds: float) -> None:
    pipe, worker = open(0, "rb", buffering=0), psutil.Process().parent()  # noqa: SIM115
    address, lease_id, used = json.loads(pipe.readline()), None, 0.0
    while worker:
        told = select.select([pipe], [], [], late_seconds)[0]
        if told and not (lease_id := pipe.readline().decode().strip()):
            return
        before, used = used, sum(worker.cpu_times()[:2])
        if not told and used - before > late_seconds / 10:
            with (
                suppress(psycopg2.Error),
                closing(connect(address, None, quiet=True)) as connection,
            ):
                connection.cursor().execute(_RENEW, [lease_id])


if __name__ == "__main__":
    with suppress(psutil.NoSuchProcess):
        _keep(float(sys.argv[1]))
