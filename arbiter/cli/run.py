"""`arbiter run`."""

import os
import selectors
import signal
import subprocess
import sys
from contextlib import suppress
from typing import BinaryIO

import click

from arbiter.cli.remote import required_key, say, server_url
from arbiter.client.lines import LineCutter
from arbiter.client.shipper import Shipper
from arbiter.client.transport import Transport
from arbiter.decoding import charset_named

FORWARDED = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2")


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
    env = {"PYTHONUNBUFFERED": "1", **os.environ}
    try:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=env)
    except OSError as error:
        say(problem := f"cannot run {command[0]}: {error.strerror}")
        shipper.add([{"text": problem, "stream": "system"}])
        code = 127 if isinstance(error, FileNotFoundError) else 126
    else:
        _forward_signals(process, shipper)
        _relay(process, shipper, encoding)
        code = process.wait()
        code = code if code >= 0 else 128 - code  # As a shell reports a death by signal.
    shipper.finish(code, max(wait, 1))
    sys.exit(code)


def _forward_signals(process: "subprocess.Popen[bytes]", shipper: Shipper) -> None:
    def forward(number: int, _frame: object) -> None:
        if process.returncode is not None:
            shipper.hurry()
        elif number not in (signal.SIGINT, signal.SIGQUIT) or not _in_foreground():
            process.send_signal(number)  # A terminal sends those two to the command by itself.

    for name in FORWARDED:
        signal.signal(signal.Signals[name], forward)


def _in_foreground() -> bool:
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


def _relay(process: "subprocess.Popen[bytes]", shipper: Shipper, encoding: str) -> None:
    """Copy both outputs to ours and to the spool, until the command ends and they are quiet."""
    assert process.stdout and process.stderr
    cutters = [LineCutter(name, encoding, shipper.add) for name in ("stdout", "stderr")]
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ, (sys.stdout.buffer, cutters[0]))
        selector.register(process.stderr, selectors.EVENT_READ, (sys.stderr.buffer, cutters[1]))
        while selector.get_map():
            ended = process.poll() is not None
            if not (ready := selector.select(0.25)) and ended:
                break  # A child that it left behind holds the pipes.
            for key, _ in ready:
                ours, cutter = key.data
                if chunk := os.read(key.fd, 65536):
                    _echo(ours, chunk)
                    cutter.feed(chunk)
                else:
                    selector.unregister(key.fileobj)
            for cutter in cutters:
                cutter.feed(b"")
    for cutter in cutters:
        cutter.feed(b"", final=True)


def _echo(ours: BinaryIO, chunk: bytes) -> None:
    with suppress(OSError):  # The log goes on when whoever read our output has left.
        while chunk:
            chunk = chunk[os.write(ours.fileno(), chunk) :]
