"""The client's commands as processes, with streams of the test's choice."""

import contextlib
import os
import select
import subprocess

from tests.support.server import ARBITER, environment, reach
from tests.support.waiting import until


@contextlib.contextmanager
def started(api, *arguments, url=None, before=(), **options):
    """`before` is a wrapper, such as a shell. A process that outlasts the block is killed."""
    env = environment(**reach(api) | ({"ARBITER_URL": url} if url else {}))
    with subprocess.Popen([*before, ARBITER, *arguments], env=env, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def logged(api):
    """The tenant's one run of the task `job`, and its whole log."""
    [run] = until(lambda: api.get("/api/tasks/job/runs").json()["runs"])
    return run, api.get(f"/api/tasks/job/runs/{run['id']}/log/raw").content


def read_late(api, stream, *arguments):
    """The exit code, and all that `stream` got: a non-blocking pipe, not read until it is full."""
    ours, theirs = os.pipe()
    os.set_blocking(theirs, False)
    with open(ours, "rb") as pipe, started(api, *arguments, **{stream: theirs}) as process:
        until(lambda: not select.select([], [theirs], [], 0)[1])
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.3)  # Time to drop the rest, if it would.
        os.close(theirs)
        printed = pipe.read()
        return process.wait(20), printed
