"""The gunicorn configuration of the stand-alone server."""

import gc

# First, because it also spares the imports below a seventh of their time.
gc.set_threshold(20_000, 20, 20)

# ruff: noqa: E402
import os
import sys
from typing import Any

from arbiter.errors import SetupError
from arbiter.server import hooks
from arbiter.server.hooks import post_fork, worker_class, worker_exit, worker_int
from arbiter.server.startup import prepare
from arbiter.settings import Settings

__all__ = [
    "backlog",
    "control_socket_disable",
    "max_requests",
    "on_starting",
    "post_fork",
    "post_worker_init",
    "worker_class",
    "worker_connections",
    "worker_exit",
    "worker_int",
    "workers",
]

workers = os.environ.get("WEB_CONCURRENCY", "2")
backlog = 4096  # Readers come back all at once.
worker_connections = 12_000
max_requests = 0  # A worker that retires sends all its readers away.
control_socket_disable = True


def post_worker_init(worker: Any) -> None:
    """Run Arbiter's hook of this name, then exempt all existing objects from garbage collection."""
    hooks.post_worker_init(worker)
    # A full collection walks every module and every reader, and all of them wait meanwhile.
    gc.freeze()


def on_starting(_server: Any) -> None:
    """Check the settings and migrate the database before any fork, or exit with the reason."""
    try:
        prepare(Settings.load())
    except SetupError as error:
        sys.exit(f"Error: {error}")
