"""The released code, taken from this repository's history, to run beside today's."""

import functools
import subprocess
import sys

from tests.support.folders import folder_until_exit
from tests.support.server import ROOT, Server, environment
from tests.support.waiting import missing, program

#: Oldest first. Only the latest must run side by side with today's code.
RELEASES = FIRST, LATEST = ("1a8c95d", "2f62ffb")


@functools.cache
def checkout(commit=LATEST):
    archive = subprocess.run([program("git"), "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        missing(f"commit {commit} is not in this clone")
    folder = folder_until_exit()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def released_python(*arguments, commit=LATEST, **settings):
    """What Python prints when `arbiter` is the released package."""
    folder = checkout(commit)
    env = environment(PYTHONPATH=folder, **settings)
    return subprocess.check_output([sys.executable, *arguments], cwd=folder, env=env, text=True)


def released_server(database, workers=1, **settings):
    """A server of the latest release. An `app` is one of that release's own tests."""
    server = Server(database, workers, PYTHONPATH=checkout(), **settings)
    server.cwd = checkout()
    return server
