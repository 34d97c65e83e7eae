"""The gunicorn hooks that Arbiter needs. Use `from arbiter.server.hooks import *` in a config.

If you define one of these hooks yourself, call Arbiter's from it.
"""

import logging
import os
import re
import resource
import time
from contextlib import suppress
from typing import Any

from arbiter.concurrency.primitives import cooperative
from arbiter.concurrency.tasks import spawn, within
from arbiter.errors import Unavailable
from arbiter.patches import gunicorn_keep_alive, gunicorn_signals, gunicorn_sockets, macos_fork
from arbiter.patches.gunicorn_keep_alive import IdleConnections
from arbiter.postgres.connections import describe
from arbiter.runs.executor import Executor
from arbiter.runtime import Runtime, installations

__all__ = ["post_fork", "post_worker_init", "worker_class", "worker_exit", "worker_int"]

log = logging.getLogger("arbiter")

#: gunicorn's `worker_class` setting: its gevent worker, with fewer system calls.
worker_class = "arbiter.server.worker.Worker"

#: The fraction of a worker's connections that open streams may take.
STREAM_SHARE = 0.9
#: The file descriptors that a worker reserves for the database, commands and files.
SPARE_DESCRIPTORS = 100
#: How long before gunicorn would kill it a stopping worker gives up its unfinished runs.
FAIL_RUNS_SECONDS = 2
#: How long a stopping worker keeps its resumable runs on a platform, which may kill it after 5 s.
PLATFORM_SECONDS = 2
#: How long a new worker waits for the database, unless half of gunicorn's timeout is less.
START_SECONDS = 10

_SECRETS = re.compile(r"(?<=ticket=)[^&\s'\"]+|(?<=atr_)\w+")


def post_fork(server: Any, worker: Any) -> None:
    """Check Arbiter's patches to gunicorn, and make a new worker obey an early signal to stop.

    On macOS it also turns off two look-ups that crash a forked process.

    :param server: gunicorn's master.
    :param worker: The worker that has just been forked.
    :raises SetupError: If this version of gunicorn lacks something that Arbiter patches.
    """
    gunicorn_keep_alive.check()
    gunicorn_sockets.check()
    gunicorn_signals.check(server)
    gunicorn_signals.hear_early_signals(server, worker)
    macos_fork.avoid_system_frameworks()


def post_worker_init(worker: Any) -> None:
    """Start Arbiter in a worker before its first request, and drain it when it is told to stop.

    It also raises the limit on open files, caps the worker's open streams, and redacts keys and
    tickets from gunicorn's logs. If the database is unavailable, it logs that and keeps trying.

    :param worker: The gunicorn worker, which has loaded the app.
    """
    for logger in (worker.log.error_log, worker.log.access_log):
        logger.addFilter(_redact)
    connections = min(worker.cfg.worker_connections, _raise_file_limit() - SPARE_DESCRIPTORS)
    worker.arbiter_runtimes = [installation.runtime for installation in installations]
    # Until this hook returns, the worker answers nothing and shows the master no sign of life.
    until = time.monotonic() + min(START_SECONDS, worker.cfg.timeout / 2 or START_SECONDS)
    for runtime in worker.arbiter_runtimes:
        runtime.ticker.capacity = max(1, int(connections * STREAM_SHARE))
        try:
            within(max(0, until - time.monotonic()), runtime.start)
        except (Unavailable, TimeoutError) as error:
            # Raising would make gunicorn stop every other worker too.
            log.warning("Waiting for the database: %s", describe(error.__cause__ or error))
            runtime.jobs.every(0.5, runtime.start)
    is_gevents = cooperative() and hasattr(worker, "timeout_ctx")
    idle = IdleConnections(worker) if is_gevents else None
    spawn(_drain_on_leaving, worker, worker.arbiter_runtimes, idle)


def worker_int(worker: Any) -> None:
    """Note that a worker got INT or QUIT, so that `worker_exit` does not wait for its runs.

    :param worker: The gunicorn worker that got the signal.
    """
    worker.arbiter_interrupted = True


def worker_exit(_server: Any, worker: Any) -> None:
    """Stop Arbiter in an exiting worker, giving its runs the rest of the graceful timeout.

    gunicorn itself waits only for connections. After INT or QUIT, runs are stopped at once.

    :param _server: gunicorn's master, which is not used.
    :param worker: The worker that is exiting.
    """
    if worker.pid != os.getpid():  # The master calls this too, for a worker that it finds gone.
        return
    runtimes = list(getattr(worker, "arbiter_runtimes", ()))
    while runtimes:
        at_once = worker.alive or getattr(worker, "arbiter_interrupted", False)
        # Ctrl-C reaches a worker twice, the second time as the master's QUIT. Each raises this.
        with suppress(SystemExit):
            runtimes[0].stop(0 if at_once else _runs_deadline(worker))
            del runtimes[0]


def _drain_on_leaving(worker: Any, runtimes: list[Runtime], idle: IdleConnections | None) -> None:
    # No hook fires for TERM, HUP or max_requests. They only clear this flag.
    while worker.alive:
        time.sleep(0.1)
    for runtime in runtimes:  # One slow request can keep `worker_exit` from ever being called.
        spawn(runtime.wind_down, _runs_deadline(worker))
        if os.environ.get("PORT"):
            spawn(_hand_over_early, runtime)
    if idle:
        idle.keep_closing()


def _hand_over_early(runtime: Runtime) -> None:
    time.sleep(PLATFORM_SECONDS)
    runtime.service(Executor).hand_over()


def _runs_deadline(worker: Any) -> float:
    """Return the monotonic time by which a stopping worker's runs must end.

    It counts from when the worker was first seen to be stopping.
    """
    timeout = min(worker.cfg.graceful_timeout, worker.cfg.timeout or float("inf"))
    left_at: float = vars(worker).setdefault("arbiter_left_at", time.monotonic())
    return left_at + float(timeout) - FAIL_RUNS_SECONDS


def _raise_file_limit() -> int:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        if wanted > resource.getrlimit(resource.RLIMIT_NOFILE)[0]:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def _redact(record: logging.LogRecord) -> bool:
    """Remove tickets and keys from a log record, since gunicorn logs whole URLs."""
    record.msg, record.args = _SECRETS.sub("-", record.getMessage()), None
    return True
