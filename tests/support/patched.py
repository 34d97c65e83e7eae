"""Running a few lines under gevent, which would change pytest's own process for good."""

import json
import subprocess
import sys
import textwrap

from tests.support.server import ROOT, environment

_PRELUDE = """
import gevent.monkey; gevent.monkey.patch_all()
import json, time, gevent, psycopg2
from arbiter.postgres.connections import connect, parse_url

seen = {}

def timed(function, *args):
    began = time.monotonic()
    try:
        outcome = function(*args).info.port
    except psycopg2.OperationalError as error:
        outcome = str(error)
    return outcome, time.monotonic() - began
"""


def under_gevent(script, **settings):
    """What the script has put in `seen`. `timed` gives a connection's port or error, and a time."""
    source = f"{_PRELUDE}{textwrap.dedent(script)}\nprint(json.dumps(seen))"
    command, env = [sys.executable, "-c", source], environment(**settings)
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=env, timeout=60))
