"""A command under `arbiter run` gets each signal once, however it was sent."""

import contextlib
import os
import pty
import select
import shlex
import signal
import sys
from subprocess import PIPE

import psutil
import pytest

from tests.support.commands import started
from tests.support.server import ARBITER, environment, reach
from tests.support.waiting import alive, program, until

#: It names each signal that it gets, until USR2. It takes them at once, so two seldom merge.
REPORTER = """
import os, signal as s, sys
wanted = {s.SIGHUP, s.SIGINT, s.SIGQUIT, s.SIGTERM, s.SIGUSR1, s.SIGUSR2, s.SIGWINCH}
s.pthread_sigmask(s.SIG_BLOCK, wanted)
exec(sys.argv[1])
print("pid", os.getpid(), "ready")
while (number := s.sigwait(wanted)) != s.SIGUSR2:
    print(number.name)
print("the end")
"""


def reporter(first=""):
    return "run", "job", "--", sys.executable, "-c", REPORTER, first


@contextlib.contextmanager
def reporting(api, first=""):
    """The wrapper, leading a session with no terminal, and its command's pid."""
    with started(api, *reporter(first), stdout=PIPE, start_new_session=True) as job:
        try:
            yield job, int(job.stdout.readline().split()[1])
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


def rest(job):
    """End the command, and return what it printed meanwhile."""
    job.send_signal(signal.SIGUSR2)
    return job.stdout.read()


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGWINCH"])
def test_a_signal_to_the_group_or_to_the_wrapper_arrives_once(api, name):
    with reporting(api) as (job, _):
        for send in (os.kill, os.kill, os.killpg, os.killpg):
            send(job.pid, signal.Signals[name])
            assert select.select([job.stdout], [], [], 10)[0]
            assert job.stdout.readline() == f"{name}\n".encode()
        assert rest(job) == b"the end\n"


def test_a_signal_to_the_group_does_not_hide_a_later_one_to_the_wrapper(api):
    with reporting(api) as (job, _):
        os.killpg(job.pid, signal.SIGTERM)
        assert job.stdout.readline() == b"SIGTERM\n"
        assert not select.select([job.stdout], [], [], 1)[0]
        job.terminate()
        assert job.stdout.readline() == b"SIGTERM\n"
        assert rest(job) == b"the end\n"


def test_a_signal_to_each_process_in_turn_arrives_once(api):
    with reporting(api) as (job, _):
        for process in [job, *psutil.Process(job.pid).children()]:  # As systemd stops a service.
            process.terminate()
        assert job.stdout.readline() == b"SIGTERM\n"
        assert rest(job) == b"the end\n"


def test_a_command_that_has_left_the_group_still_gets_the_groups_signal(api):
    with reporting(api, "os.setpgid(0, 0)") as (job, _):
        os.killpg(job.pid, signal.SIGTERM)
        assert job.stdout.readline() == b"SIGTERM\n"
        assert rest(job) == b"the end\n"


def test_signals_are_still_forwarded_after_the_witness_is_killed(api):
    with reporting(api) as (job, pid):
        [witness] = [each for each in psutil.Process(job.pid).children() if each.pid != pid]
        witness.kill()
        job.terminate()
        assert job.stdout.readline() == b"SIGTERM\n"
        assert rest(job) == b"the end\n"


def test_a_kill_of_the_group_leaves_no_process(api):
    with reporting(api) as (job, _):
        children = psutil.Process(job.pid).children()
        os.killpg(job.pid, signal.SIGKILL)
        until(lambda: not any(alive(child.pid) for child in children))


class Terminal:
    """An interactive bash on a terminal of its own."""

    def __init__(self, api):
        self._ours, theirs = pty.openpty()
        self._unread = b""
        command = [program("setsid"), "--ctty", "bash", "--norc", "--noediting", "-i"]
        env = environment(**reach(api), HISTFILE="")
        self.shell = psutil.Popen(command, env=env, stdin=theirs, stdout=theirs, stderr=theirs)
        os.close(theirs)

    def type(self, text):
        os.write(self._ours, text.encode())

    def read_until(self, text):
        while text.encode() not in self._unread:
            assert select.select([self._ours], [], [], 10)[0], self._unread
            self._unread += os.read(self._ours, 4096)
        before, _, self._unread = self._unread.partition(text.encode())
        return before.decode()

    def close(self):
        for process in [*self.shell.children(recursive=True), self.shell]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.shell.wait()
        os.close(self._ours)


def test_on_a_terminal_keys_kill_and_job_control_work_as_they_do_bare(api, tmp_path):
    command = shlex.join([str(ARBITER), *reporter("print('read', input().upper())")])
    (tmp_path / "job").write_text(f"exec {command}")
    with contextlib.closing(Terminal(api)) as terminal:
        terminal.type(f"sh {tmp_path}/job\n")
        terminal.read_until("follow it with")
        terminal.type("typed\n")
        terminal.read_until("read TYPED")
        pid = int(terminal.read_until(" ready").split()[-1])
        [wrapper] = terminal.shell.children()
        wrapper.send_signal(signal.SIGINT)
        terminal.read_until("SIGINT")
        terminal.type("\x03")
        terminal.read_until("SIGINT")
        terminal.type("\x1a")
        terminal.read_until("Stopped")
        until(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)
        terminal.type("fg\n")
        until(lambda: psutil.Process(pid).status() != psutil.STATUS_STOPPED)
        terminal.type("\x1c")
        assert "SIG" not in terminal.read_until("SIGQUIT")
        wrapper.send_signal(signal.SIGUSR2)
        assert "SIG" not in terminal.read_until("the end")
