"""`arbiter run`: runs a command, and copies its output to a job log."""

import os
import selectors
import subprocess
import sys
import time

import click

from arbiter.cli import child
from arbiter.cli.remote import required_key, say, server_url
from arbiter.cli.stdio import write_all
from arbiter.client.forks import PIPE_BYTES
from arbiter.client.lines import LineCutter
from arbiter.client.shipper import Shipper
from arbiter.client.transport import Transport
from arbiter.formats.decoding import charset_named

QUIET_SECONDS = 0.25
#: Once the command has ended, its children are listened to for this long, and for this many reads
#: at least: a slow reader of ours can use up the time while a filter still holds the last lines.
LINGER_SECONDS = 1
LINGER_READS = 4


@click.command()
@click.option("--encoding", default="utf-8", show_default=True, help="Of the command's output.")
@click.option(
    "--wait",
    type=click.FloatRange(0),
    default=60,
    show_default=True,
    help="Seconds to wait for an absent server once the command has ended.",
)
@click.argument("task")
@click.argument("command", nargs=-1, required=True)
def run(encoding: str, wait: float, task: str, command: tuple[str, ...]) -> None:
    """Run a command, ship its output to a log of TASK, and exit with its code.

    Put -- before the command: arbiter run backup -- tar cvf home.tar /home
    """
    if "/" in task:
        raise click.BadParameter("may hold only letters, digits and . _ -", param_hint="TASK")
    encoding = charset_named(encoding, "--encoding")
    shipper = Shipper(Transport(server_url(), required_key()), task, say)
    try:
        process = child.start(command, shipper.hurry)
    except OSError as error:
        say(problem := f"cannot run {command[0]}: {error.strerror}")
        shipper.add([{"text": problem, "stream": "system"}])
        code = 127 if isinstance(error, FileNotFoundError) else 126
    else:
        _relay(process, shipper, encoding)
        code = process.wait()
        code = code if code >= 0 else 128 - code  # As a shell reports a death by signal.
    shipper.finish(code, max(wait, 1))
    sys.exit(code)


def _relay(process: "subprocess.Popen[bytes]", shipper: Shipper, encoding: str) -> None:
    """Copy the command's stdout and stderr to ours and to the log, until soon after it ends."""
    assert process.stdout and process.stderr
    outputs = [_Output(1, "stdout", encoding, shipper), _Output(2, "stderr", encoding, shipper)]
    ended_at, late_reads = None, 0
    with process.stdout, process.stderr, selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ, outputs[0])
        selector.register(process.stderr, selectors.EVENT_READ, outputs[1])
        while selector.get_map():
            # Look before reading: all that an ended command printed is in the pipes by then.
            if ended_at is None and process.poll() is not None:
                ended_at = time.monotonic()
            if not (ready := selector.select(QUIET_SECONDS)) and ended_at:
                break  # A child that it left behind holds the pipes.
            for key, _ in ready:
                if chunk := os.read(key.fd, PIPE_BYTES):
                    key.data.write(chunk)
                else:
                    selector.unregister(key.fileobj)
            for output in outputs:
                output.cutter.feed(b"")
            late_reads += ended_at is not None
            overdue = ended_at and time.monotonic() - ended_at > LINGER_SECONDS
            if overdue and late_reads > LINGER_READS and selector.get_map():
                say("the command has ended; what its children print from now on is not read")
                break
    for output in outputs:
        output.cutter.feed(b"", final=True)


class _Output:
    """Copies one of the command's output streams to the log, and to ours of the same name."""

    def __init__(self, descriptor: int, name: str, encoding: str, shipper: Shipper) -> None:
        self._descriptor, self._name, self._writable = descriptor, name, True
        self.cutter = LineCutter(name, encoding, shipper.add)

    def write(self, chunk: bytes) -> None:
        self.cutter.feed(chunk)  # First, so that the log has it while our reader keeps us waiting.
        try:
            if self._writable:
                write_all(self._descriptor, chunk)
        except OSError as error:
            self._writable = False
            if not isinstance(error, BrokenPipeError):  # That is a reader who has seen enough.
                say(f"cannot write to {self._name}: {error.strerror}; the log goes on")
