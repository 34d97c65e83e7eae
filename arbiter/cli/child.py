"""Starts a command as a shell would, and forwards signals to it."""

import atexit
import errno
import os
import select
import shutil
import signal
import subprocess
from collections.abc import Callable, Sequence

from arbiter.cli.forwarding import Forwarder

FORWARDED = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGWINCH")
#: After a signal to stop, whoever reads our output has this long to take the rest.
STUCK_SECONDS = 2


def start(command: Sequence[str], hurry: Callable[[], None]) -> "subprocess.Popen[bytes]":
    """Start the command with its output piped to us, and forward our signals to it from now on.

    `hurry` is called if a signal to stop arrives when the command has already ended.
    """
    process: subprocess.Popen[bytes] | None = None
    starting = True
    early: list[int] = []
    numbers = {signal.Signals[name] for name in FORWARDED}
    ignored = {number for number in numbers if signal.getsignal(number) == signal.SIG_IGN}
    stopping = numbers - ignored - {signal.SIGUSR1, signal.SIGUSR2, signal.SIGWINCH}

    def forward(number: int, _frame: object) -> None:
        if starting:
            early.append(number)
            return
        if process is None or process.returncode is not None:
            if number in stopping:
                hurry()
        else:
            forwarder.add(number)
        if number in stopping:
            signal.signal(signal.SIGALRM, lambda *_: _drop_stuck_outputs(process))
            signal.alarm(STUCK_SECONDS)

    atexit.register(signal.alarm, 0)  # Python drops its handlers as it shuts down.
    # Where this is ignored, the system discards the command's exit code.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number in numbers:
        signal.signal(number, forward)
    forwarder = Forwarder(numbers)
    # The command inherits these as ignored, which is how nohup works.
    for number in ignored:
        signal.signal(number, signal.SIG_IGN)
    try:
        process = _spawn(command)
    finally:
        starting = False
    for number in ignored:
        signal.signal(number, forward)
    for pending in early:
        process.send_signal(pending)
    forwarder.start(process)
    return process


def _spawn(command: Sequence[str]) -> "subprocess.Popen[bytes]":
    def popen(arguments: Sequence[str], program: str) -> "subprocess.Popen[bytes]":
        # Descriptors that we were given, as by `<(…)`, pass on. Ours close by themselves at exec.
        return subprocess.Popen(
            arguments,
            executable=program,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            close_fds=False,
            env={"PYTHONUNBUFFERED": "1", **os.environ},
        )

    program = _find(command[0])
    try:
        return popen(command, program)
    except OSError as error:
        if error.errno != errno.ENOEXEC or _is_binary(program):
            raise
    return popen(["sh", "--", program, *command[1:]], "/bin/sh")  # A script with no #! line.


def _find(name: str) -> str:
    """Look a command up on PATH as a shell does, and return its path.

    A folder that cannot be read is skipped. A file that is not executable is the last resort.
    """
    if "/" in name:
        return name
    if found := shutil.which(name) or shutil.which(name, os.F_OK):
        return os.path.join(os.curdir, found)
    raise FileNotFoundError(errno.ENOENT, "command not found")


def _is_binary(path: str) -> bool:
    with open(path, "rb") as file:
        return b"\0" in file.readline(256)


def _drop_stuck_outputs(process: "subprocess.Popen[bytes] | None") -> None:
    """Point a blocked stdout or stderr at /dev/null, if the command has ended.

    Python retries the write that the alarm has interrupted, which then returns at once.
    """
    if process is None or process.poll() is not None:
        with open(os.devnull, "wb") as nowhere:
            for descriptor in {1, 2} - set(select.select([], [1, 2], [], 0)[1]):
                os.dup2(nowhere.fileno(), descriptor)
