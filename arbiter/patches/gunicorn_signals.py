"""Letting a gunicorn worker that is still booting receive a shutdown signal.

Until gunicorn sets the worker's handlers, the master's would swallow that signal. The worker would
then serve on, and be killed with its runs at the graceful timeout.
"""

import signal
from typing import Any

from gunicorn.workers.base import Worker

from arbiter.patches import expect

_LEAVE = (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT)


def check(master: Any) -> None:
    """Raise SetupError unless gunicorn still has the signal queue and handler that we use."""
    expect("gunicorn", master, "SIG_QUEUE")
    expect("gunicorn", master.SIG_QUEUE, "empty", "get_nowait")
    expect("gunicorn", Worker, "handle_exit")


def hear_early_signals(master: Any, worker: Any) -> None:
    """Install a worker's shutdown handlers just after the fork, and act on earlier signals."""
    for number in _LEAVE:
        signal.signal(number, worker.handle_exit)
    while not master.SIG_QUEUE.empty():
        if master.SIG_QUEUE.get_nowait() in _LEAVE:
            worker.alive = False
