"""A process that runs agents and schedules, and serves no HTTP. It uses threads, not gevent."""

import logging
import signal
import time
from dataclasses import replace

from arbiter.errors import Unavailable
from arbiter.postgres.connections import describe
from arbiter.runs.executor import Executor
from arbiter.runs.lease_keeper import start_keeper
from arbiter.runtime import Installation

log = logging.getLogger("arbiter")


def work(installation: Installation, grace_seconds: float) -> None:
    """Execute runs until TERM or HUP, then let them end. INT or a second signal stops at once."""
    # It may well read the same environment as the web servers that leave their runs to it.
    installation.settings = replace(installation.settings, run_agents=True)
    installation.shut_down()  # The app's own set-up may have made a runtime with the old settings.
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda number, _frame: signals.append(number))
    runtime, warned = installation.runtime, False
    start_keeper(runtime)
    while not signals and not runtime.started:
        try:
            runtime.start()
            log.info("Running the agents %s", ", ".join(sorted(installation.agents)))
        except Unavailable as error:
            if not warned:
                log.warning("Waiting for the database: %s", describe(error.__cause__ or error))
            warned = True
            time.sleep(0.5)
    while not signals:
        time.sleep(0.1)
    runtime.ticker.drain()
    executor, until = runtime.service(Executor), time.monotonic() + grace_seconds
    log.info("Leaving. Its %d runs have %g s to end.", executor.running, grace_seconds)
    while (
        executor.running
        and time.monotonic() < until
        and signals in ([signal.SIGTERM], [signal.SIGHUP])
    ):
        time.sleep(0.1)
    runtime.stop()
