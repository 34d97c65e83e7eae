"""The released code, taken from this repository's history, to run beside today's."""

import functools
import subprocess
import sys

from tests.support.folders import folder_until_exit
from tests.support.server import ROOT, Server, environment
from tests.support.waiting import missing, program

COMMIT = "1a8c95d"


@functools.cache
def checkout():
    archive = subprocess.run([program("git"), "archive", COMMIT], cwd=ROOT, capture_output=True)
    if archive.returncode:
        missing(f"commit {COMMIT} is not in this clone")
    folder = folder_until_exit()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def released_python(*arguments, **settings):
    """What Python prints when `arbiter` is the released package."""
    env = environment(PYTHONPATH=checkout(), **settings)
    return subprocess.check_output([sys.executable, *arguments], cwd=checkout(), env=env, text=True)


def released_server(database, workers=1, **settings):
    server = Server(database, workers, PYTHONPATH=checkout(), **settings)
    server.cwd = checkout()
    return server
