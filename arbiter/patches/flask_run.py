"""Giving `flask run` the time to run its exit handlers, which hand its runs over.

TERM would end it without them. At Ctrl-C, its reloader would kill it after a quarter of a second.
"""

import os
import signal
import sys
import threading
from contextlib import suppress

import click
from flask.cli import run_command
from flask.helpers import get_debug_flag
from werkzeug.serving import is_running_from_reloader

EXIT_SECONDS = 3


def apply() -> None:
    """Set the signal handlers, if this process is `flask run` and the host has set none."""
    context = click.get_current_context(silent=True)
    if context is None or context.command is not run_command:
        return
    reloads = get_debug_flag() if (flag := context.params.get("reload")) is None else flag
    is_reloader = reloads and not is_running_from_reloader()
    with suppress(ValueError):  # The app is being loaded on another thread.
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
        if is_reloader and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _interrupt_later)


def _interrupt_later(number: int, _frame: object) -> None:
    """Put a Ctrl-C off. The server has had it too, and the reloader exits as soon as that does."""
    signal.signal(number, signal.default_int_handler)
    timer = threading.Timer(EXIT_SECONDS, os.kill, [os.getpid(), number])
    timer.daemon = True
    timer.start()
