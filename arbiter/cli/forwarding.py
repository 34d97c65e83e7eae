"""Forwards to a command the signals that were sent to `arbiter run` alone.

The command shares our process group, so that job control, the terminal and a KILL of the group
reach it directly. So does any other signal to the group, which must then not be forwarded. The
system does not say whether a signal was sent to a process or to its group. So a *witness*, an idle
shell in the same group, reports the signals that it gets: those, the command has got too.
"""

import atexit
import math
import os
import queue
import selectors
import subprocess
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

#: How far apart we and the witness may get a signal. systemd, for one, signals each process of a
#: service in turn. Signals are matched by time and not counted, since the system merges quick ones.
GRACE_SECONDS = 0.1
ANSWER_SECONDS = 1
#: How often an idle witness is read, so that a signal to it alone cannot match a later one of ours.
IDLE_SECONDS = 0.5


class Forwarder:
    """Sends each signal given to `add` on to the command, unless the command has got it already.

    Create it while the signals `numbers` have handlers: a shell cannot trap an ignored signal.
    """

    def __init__(self, numbers: Iterable[int]) -> None:
        self._signals: queue.SimpleQueue[tuple[int, float]] = queue.SimpleQueue()
        self._witness = _Witness(numbers)

    def add(self, number: int) -> None:
        """Queue a signal that we have received. A signal handler may call this."""
        self._signals.put((number, time.monotonic()))

    def start(self, process: "subprocess.Popen[bytes]") -> None:
        threading.Thread(target=self._run, args=[process], daemon=True).start()

    def _run(self, process: "subprocess.Popen[bytes]") -> None:
        while process.returncode is None:
            try:
                number, received_at = self._signals.get(timeout=IDLE_SECONDS)
            except queue.Empty:
                self._witness.collect()
                continue
            time.sleep(max(0, received_at + GRACE_SECONDS - time.monotonic()))
            self._witness.collect()
            to_group = (
                self._witness.reported_at.get(number, -math.inf) > received_at - GRACE_SECONDS
            )
            with suppress(ProcessLookupError, PermissionError):
                if not to_group or os.getpgid(process.pid) != os.getpgrp():
                    process.send_signal(number)


class _Witness:
    """A shell that prints the number of each signal that it gets, and answers a line with a line.

    It is not a fork of ours, which `pkill arbiter` would signal too. If it is gone, or cannot be
    started, it reports nothing, and so every signal is forwarded.
    """

    def __init__(self, numbers: Iterable[int]) -> None:
        #: When each signal's latest report was read.
        self.reported_at: dict[int, float] = {}
        self._shell: subprocess.Popen[bytes] | None = None
        script = "".join(f"trap 'echo {number:d}; trapped=1' {number:d}; " for number in numbers)
        # A signal makes `read` fail, as does the end of the input, which comes when we exit.
        script += 'while trapped=; read -r line && echo || [ "$trapped" ]; do :; done'
        with suppress(OSError):
            self._shell = subprocess.Popen(
                ["/bin/sh", "-c", script],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env={},
            )
            atexit.register(self._shell.wait)
            atexit.register(self._shell.kill)
        self.collect()  # Its first answer shows that its traps are set.

    def collect(self) -> None:
        """Read the shell's reports. It runs its pending traps before it answers."""
        if self._shell and self._shell.stdin and self._shell.stdout:
            with suppress(OSError), selectors.DefaultSelector() as selector:
                selector.register(self._shell.stdout, selectors.EVENT_READ)
                self._shell.stdin.write(b"\n")
                while selector.select(ANSWER_SECONDS):
                    if not (report := self._shell.stdout.readline().strip()):
                        break
                    self.reported_at[int(report)] = time.monotonic()
