"""An agent that runs a program: the message is its stdin, and its stdout streams as text."""

import math
import os
import selectors
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from arbiter.agents.agent import PrivateFailure, Run
from arbiter.formats.decoding import stream_decoder

#: The server's environment variables that every command inherits.
INHERITED = ("PATH", "HOME", "LANG", "LC_ALL", "LC_CTYPE", "TZ", "TMPDIR")
STDERR_BYTES = 2000
#: How long a program has between TERM and KILL, and its children may print after it exits.
GRACE_SECONDS = 1.0

# The group's leader only waits for its stdin to close, which happens however the worker ends,
# even by `kill -9`. While it lives, the group's id cannot pass to another process.
_GROUP_LEADER = ["/bin/sh", "-c", "trap '' HUP INT TERM; read _; kill -s KILL 0"]


@dataclass(frozen=True)
class Command:
    """An agent that starts a program for each run, and kills its process group afterwards."""

    argv: Sequence[str]
    cwd: str | None = None
    timeout_seconds: float = math.inf
    #: The names of environment variables that the program inherits, besides `INHERITED`.
    env: Sequence[str] = ()

    def __call__(self, run: Run) -> Iterator[str]:
        stderr, decoder = bytearray(), stream_decoder()
        with self._started() as process:
            try:
                for chunk in self._exchange(process, run, stderr):
                    if text := decoder.decode(chunk):
                        yield text
            except TimeoutError:
                problem: str | None = f"timed out after {self.timeout_seconds:g} s"
            else:
                problem = _describe_exit(process.returncode)
        if text := decoder.decode(b"", final=True):
            yield text
        if problem:
            said = stream_decoder().decode(bytes(stderr), final=True).strip()
            raise PrivateFailure(f"the command {problem}" + (f": {said}" if said else ""))

    @contextmanager
    def _started(self) -> Iterator["subprocess.Popen[bytes]"]:
        names = (*INHERITED, *self.env)
        env = {name: os.environ[name] for name in names if name in os.environ}
        pipe = subprocess.PIPE
        with ExitStack() as stack:
            leader = subprocess.Popen(_GROUP_LEADER, stdin=pipe, env={}, process_group=0)
            stack.enter_context(leader)
            try:
                process = subprocess.Popen(
                    self.argv,
                    stdin=pipe,
                    stdout=pipe,
                    stderr=pipe,
                    cwd=self.cwd,
                    env={"PYTHONUNBUFFERED": "1", **env},
                    process_group=leader.pid,
                )
            except OSError as error:
                problem = f"the command {self.argv[0]!r} cannot start: {error}"
                raise PrivateFailure(problem) from None
            stack.enter_context(process)
            stack.callback(process.kill)  # In case it has left the group.
            stack.callback(_signal_group, leader.pid, signal.SIGKILL)
            try:
                yield process
            finally:
                _signal_group(leader.pid, signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(GRACE_SECONDS)

    def _exchange(
        self, process: "subprocess.Popen[bytes]", run: Run, stderr: bytearray
    ) -> Iterator[bytes]:
        """Write the message to the program's stdin, yield its stdout, and keep its stderr's tail.

        All three pipes are served at once, so that no full pipe blocks the program.
        """
        assert process.stdin and process.stdout and process.stderr
        unsent = memoryview(run.message.encode(errors="backslashreplace"))
        until = time.monotonic() + self.timeout_seconds
        lingered = 0.0
        with selectors.DefaultSelector() as selector:
            os.set_blocking(process.stdin.fileno(), False)
            selector.register(process.stdin, selectors.EVENT_WRITE)
            selector.register(process.stdout, selectors.EVENT_READ)
            selector.register(process.stderr, selectors.EVENT_READ)
            while not run.cancelled.is_set():
                exited, began = process.poll() is not None, time.monotonic()
                if exited and (lingered > GRACE_SECONDS or not selector.get_map()):
                    return
                if began > until:
                    raise TimeoutError
                if not selector.get_map():
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(0.1)
                    continue
                ready = selector.select(0.1)
                if exited:  # Time spent storing is not counted.
                    lingered += time.monotonic() - began
                for key, _ in ready:
                    if key.fileobj is process.stdin:
                        if not (unsent := _feed(key.fd, unsent)):
                            selector.unregister(process.stdin)
                            process.stdin.close()
                    elif not (chunk := os.read(key.fd, 65536)):
                        selector.unregister(key.fileobj)
                    elif key.fileobj is process.stdout:
                        yield chunk
                    else:
                        stderr += chunk
                        del stderr[:-STDERR_BYTES]


def _feed(descriptor: int, unsent: memoryview) -> memoryview:
    try:
        return unsent[os.write(descriptor, unsent[:65536]) :]
    except BlockingIOError:
        return unsent
    except BrokenPipeError:  # A program need not read its input.
        return unsent[:0]


def _signal_group(group: int, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def _describe_exit(code: int | None) -> str | None:
    if not code:
        return None
    return f"exited with code {code}" if code > 0 else f"was killed by signal {-code}"
