"""The client's commands work where the server cannot be imported."""

import subprocess
import sys

from tests.support.commands import logged
from tests.support.dialects import NamedStream
from tests.support.server import environment, reach

ABSENT = ["fcntl", "pwd", "flask", "gevent", "gunicorn", "sqlalchemy", "psycopg2"]


def without_the_server(api, *arguments, stdin=b""):
    script = f"import sys; sys.modules.update(dict.fromkeys({ABSENT}))\n"
    script += "from arbiter.cli import main; main()"
    command, env = [sys.executable, "-c", script, *arguments], environment(**reach(api))
    return subprocess.run(command, env=env, input=stdin, capture_output=True, timeout=60)


def test_help_publish_tail_and_run_need_none_of_it(api):
    assert b"  serve     Migrate the database" in without_the_server(api, "--help").stdout
    assert without_the_server(api, "publish", "orders", stdin=b'{"data": 7}').returncode == 0
    (stream := NamedStream(api)).finish()
    assert b'"data":7}' in without_the_server(api, "tail", stream.path).stdout
    assert without_the_server(api, "run", "job", "echo", "hi").returncode == 0
    assert logged(api)[1] == b"hi\n"


def test_a_command_of_the_servers_names_what_it_lacks(api):
    [line] = without_the_server(api, "serve").stderr.splitlines()
    assert line.startswith(b"Error: `arbiter serve` needs the module ")
