"""A command under `arbiter run` fares as it does under a shell, `env` or `tee`."""

import os
import signal
import sys
from subprocess import DEVNULL, PIPE

import pytest

from tests.support.commands import logged, read_late, started
from tests.support.waiting import free_port, program, until

NUMBERS = b"".join(b"%d\n" % n for n in range(1, 30_001))


def sh(script):
    return "run", "job", "--", "sh", "-c", script


def in_shell(line):
    """A wrapper in whose `line` "$@" is `arbiter` with its arguments."""
    return ["bash", "-c", line, "bash"]


@pytest.mark.parametrize(("stream", "descriptor"), [("stdout", 1), ("stderr", 2)])
def test_a_non_blocking_pipe_that_is_read_late_gets_every_line(api, stream, descriptor):
    code, printed = read_late(api, stream, *sh(f"seq 30000 >&{descriptor}"))
    if stream == "stderr":
        remark, _, printed = printed.partition(b"\n")
        assert remark.startswith(b"arbiter: follow it with")
    assert (code, printed) == (0, NUMBERS)


@pytest.mark.parametrize("redirect", ["<&- >&- 2>&-", "> >(true) 2>&1", ">/dev/full"])
def test_the_log_is_whole_when_our_output_cannot_be_written(api, redirect):
    shell = in_shell(f'exec "$@" {redirect}')
    with started(api, *sh("seq 2; sleep 0.2; seq 3 4; exit 5"), before=shell, stderr=PIPE) as job:
        said = job.stderr.read()
        assert job.wait(20) == 5
    run, log = logged(api)
    assert (run["exit_code"], log) == (5, b"1\n2\n3\n4\n")
    assert said.count(b"cannot write to stdout: No space left") == ("full" in redirect)


@pytest.mark.parametrize("child", ["while echo x; do sleep 0.1; done", "yes $(seq -s. 9000)"])
def test_it_ends_soon_after_the_command_though_a_child_prints_on(api, child):
    with started(api, *sh(f"({child}) & echo last >&2; exit 3"), stdout=PIPE) as job:
        until(lambda: not os.read(job.stdout.fileno(), 2**16), 10, "the output to end")
        assert job.wait(20) == 3
    run, log = logged(api)
    assert run["exit_code"] == 3 and b"last\n" in log


def test_a_filter_that_outlives_the_command_is_heard_out(api):
    script = "exec > >(sleep 0.05; cat); seq 10000"
    with started(api, "run", "job", "--", "bash", "-c", script, stdout=PIPE) as job:
        assert job.stdout.read() == NUMBERS[: NUMBERS.index(b"10001")]


def test_the_command_inherits_the_callers_descriptors_and_none_of_ours(api):
    shell = in_shell('exec "$@" <(echo hi) 7>&1')
    script = 'cat "$0"; echo seven >&7; ls -l /proc/$$/fd >&2'
    with started(api, *sh(script), before=shell, stdout=PIPE, stderr=PIPE) as job:
        out, listing = job.communicate(timeout=20)
    assert sorted(out.split()) == [b"hi", b"seven"]
    assert b"63 ->" in listing and b"arbiter-run-" not in listing


@pytest.mark.parametrize(
    ("name", "code", "printed"),
    [
        ("missing", 127, b""),
        ("not-executable", 126, b""),
        ("./locked", 126, b""),
        ("binary", 126, b""),
        ("no-shebang", 4, b"a b\n"),
    ],
)
def test_a_program_is_found_and_started_as_a_shell_does_it(api, tmp_path, name, code, printed):
    (tmp_path / "locked").mkdir(0)
    for file, content in {"binary": b"\x7fELF\0\0", "no-shebang": b'echo "$1"; exit 4'}.items():
        (tmp_path / file).write_bytes(content)
        (tmp_path / file).chmod(0o755)
    (tmp_path / "not-executable").touch()
    before = [program("env"), f"PATH={tmp_path}/locked:{tmp_path}"]
    if os.geteuid() == 0:  # Root reads any folder.
        before = [program("setpriv"), "--bounding-set=-dac_override,-dac_read_search", *before]
    with started(api, "run", "job", name, "a b", before=before, cwd=tmp_path, stdout=PIPE) as job:
        assert (job.stdout.read(), job.wait(20)) == (printed, code)
    (tmp_path / "locked").chmod(0o700)
    assert logged(api)[0]["exit_code"] == code


def test_ignored_signals_stay_ignored_and_the_exit_code_is_not_lost(api):
    ignoring = "import os, signal as s, sys; s.signal(s.SIGHUP, s.SIG_IGN)\n"
    ignoring += "s.signal(s.SIGCHLD, s.SIG_IGN); os.execv(sys.argv[1], sys.argv[1:])"
    command, before = sh("echo up; read x; exit 6"), [sys.executable, "-c", ignoring]
    with started(api, *command, before=before, stdin=PIPE, stdout=PIPE, process_group=0) as job:
        assert job.stdout.readline() == b"up\n"
        os.killpg(job.pid, signal.SIGHUP)
        job.stdin.close()
        assert job.wait(20) == 6


def test_term_ends_it_though_nobody_reads_its_output(api):
    with started(api, "run", "job", "yes", "y" * 999, stdout=PIPE) as job:
        until(lambda: len(logged(api)[1]) > 2**16)
        job.terminate()
        assert job.wait(20) == logged(api)[0]["exit_code"] == 128 + signal.SIGTERM


def test_term_ends_the_wait_for_an_absent_server(api, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    away = f"http://127.0.0.1:{free_port()}"
    with started(api, *sh("echo $$; exit 3"), url=away, stdout=PIPE, stderr=DEVNULL) as job:
        pid = int(job.stdout.readline())
        until(lambda: not os.path.exists(f"/proc/{pid}"))
        job.terminate()
        assert job.wait(20) == 3
    [spool] = tmp_path.iterdir()
    assert f'"text": "{pid}"' in spool.read_text()


def test_a_spool_that_cannot_grow_stops_the_log_but_not_the_command(api):
    shell = in_shell('ulimit -f 1; exec "$@"')
    command = sh("echo a; read x; seq 20; exit 4")
    with started(api, *command, before=shell, stdin=PIPE, stdout=PIPE, stderr=PIPE) as job:
        until(lambda: logged(api)[1])
        printed, said = job.communicate(timeout=20)
    assert job.returncode == logged(api)[0]["exit_code"] == 4
    assert printed.endswith(b"\n20\n") and b"the log stops here" in said
