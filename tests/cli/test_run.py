import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.server import ARBITER, cli, environment, reach
from tests.support.waiting import free_port, until


def python(source):
    return ["job", "--", sys.executable, "-c", source]


def start(api, source, **streams):
    command = [ARBITER, "run", *python(source)]
    return subprocess.Popen(command, env=environment(**reach(api)), **streams)


def home(api):
    [run] = until(lambda: api.get("/api/tasks/job/runs").json()["runs"])
    return f"/api/tasks/job/runs/{run['id']}"


def test_output_passes_through_and_is_shipped_with_the_exit_code(api):
    source = "import sys; print('out'); print('err', file=sys.stderr); sys.exit(7)"
    result = cli("run", *python(source), **reach(api))
    assert (result.returncode, result.stdout) == (7, b"out\n") and result.stderr.endswith(b"err\n")
    lines = api.get(f"{home(api)}/log").json()["lines"]
    assert {line["stream"]: line["text"] for line in lines} == {"stdout": "out", "stderr": "err"}
    assert api.get(home(api)).json()["exit_code"] == 7


def test_awkward_output_is_kept_exactly(api):
    source = r"""
import os, sys, time
os.write(1, b"\xe2\x82"); time.sleep(0.3); os.write(1, b"\xac\r\n1%\r"); time.sleep(2.6)
sys.stdout.buffer.write(b"2%\n" + b"x" * 900_000 + b"\n\n\x1b[31mred\x1b[0m \xff\0 last")"""
    printed = cli("run", *python(source), **reach(api)).stdout
    assert api.get(f"{home(api)}/log/raw").content == printed.replace(b"\xff", rb"\xff")
    lines = api.get(f"{home(api)}/log?limit=3").json()["lines"]
    assert [line["text"] for line in lines] == ["€\r", "1%\r", "2%"]


def test_encoding_names_another(api):
    source = "import os; os.write(1, 'café €\\n'.encode('cp1252'))"
    cli("run", "--encoding", "cp1252", *python(source), **reach(api))
    assert api.get(f"{home(api)}/log/raw").text == "café €\n"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_lines_arrive_while_it_runs_and_signals_are_forwarded(api, number):
    with start(api, "import time; print('up'); time.sleep(60)") as process:
        stream = api.follow(f"{home(api)}/log/stream")
        assert stream.one().json["text"] == "up"
        process.send_signal(number)
        assert stream.one().event == "done"
    assert process.returncode == api.get(home(api)).json()["exit_code"] == 128 + number


@pytest.mark.long
def test_200_000_lines_arrive_once_through_a_restart(serve, tmp_path):
    server = serve(2)
    api = server.api()
    source = """
for n in range(200_000):
    print(n, 'é' * (n % 40))
    if n == 100_000: input()"""
    with (
        (tmp_path / "out").open("wb") as out,
        start(api, source, stdin=subprocess.PIPE, stdout=out) as process,
    ):
        until(lambda: api.get(home(api)).json()["total_lines"] > 10_000)
        server.kill()
        process.stdin.write(b"\n")
        process.stdin.flush()
        until(lambda: b"199999" in (tmp_path / "out").read_bytes()[-100:])
        server.start()
    assert process.returncode == 0
    assert api.get(f"{home(api)}/log/raw").content == (tmp_path / "out").read_bytes()


def test_giving_up_says_where_the_lines_are(tmp_path):
    away = {
        "ARBITER_URL": f"http://127.0.0.1:{free_port()}",
        "ARBITER_KEY": "k",
        "TMPDIR": tmp_path,
    }
    result = cli("run", "--wait", 1, *python("print('kept'); exit(3)"), **away)
    assert (result.returncode, result.stdout) == (3, b"kept\n")
    spool = Path(re.search(r"lines are in (\S+)", result.stderr.decode())[1])
    assert json.loads(spool.read_text())["text"] == "kept"


@pytest.mark.parametrize(
    ("arguments", "key", "code", "cause"),
    [
        (["job", "--", "echo", "ran"], "atr_wrong", 1, "unknown or revoked"),
        (["job", "--", "echo", "ran"], "", 1, "ARBITER_KEY"),
        (["a b", "--", "echo", "ran"], None, 1, "taskName"),
        (["--encoding", "rot13", "job", "--", "echo", "ran"], None, 1, "not a known charset"),
        (["job", "--", "no-such-program"], None, 127, "cannot run no-such-program"),
    ],
)
def test_a_mistake_is_named_and_nothing_runs(api, arguments, key, code, cause):
    result = cli("run", *arguments, **reach(api) | ({} if key is None else {"ARBITER_KEY": key}))
    assert (result.returncode, result.stdout) == (code, b"")
    assert cause in result.stderr.decode() and b"Traceback" not in result.stderr
