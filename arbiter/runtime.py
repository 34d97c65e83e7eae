"""The engine of one application in one process: its parts, their start, and their stop."""

import atexit
import logging
import os
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from flask import Flask
from sqlalchemy import Engine

from arbiter.access.keys import REVOCATION, Keyring
from arbiter.access.quota import StreamQuota
from arbiter.access.tickets import Tickets
from arbiter.agents.agent import Agent
from arbiter.concurrency.failures import unsaved_failures
from arbiter.concurrency.gate import Gate
from arbiter.concurrency.jobs import Jobs
from arbiter.concurrency.primitives import new_lock
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.errors import Unavailable
from arbiter.formats import jsontext
from arbiter.live.hub import Hub
from arbiter.live.listener import FAST_POLL_SECONDS, Listener
from arbiter.live.permits import Permits, forget_old_disconnects
from arbiter.live.ticker import TICK_SECONDS, Ticker
from arbiter.postgres.connections import Address, connect_seconds
from arbiter.postgres.credentials import address_in
from arbiter.postgres.database import AWAY
from arbiter.postgres.embedded import EmbeddedPostgres
from arbiter.postgres.hosts import hosts_of
from arbiter.postgres.indexes import build_indexes
from arbiter.postgres.schema import Unreachable, migrate
from arbiter.settings import Settings
from arbiter.store.events import Page
from arbiter.store.leases import WorkerLease
from arbiter.store.log import Log
from arbiter.store.metrics import SAVE_SECONDS, CountSaver, save_counts
from arbiter.store.standby import Standby
from arbiter.store.upkeep.janitor import Janitor

log = logging.getLogger("arbiter")

#: How long a runtime that stops waits for the jobs that are in the middle of their work.
JOBS_END_SECONDS = 2
#: How long events that follow a commit on another database wait for ours, and a stop for them.
PATIENCE_SECONDS = 5


class Service:
    """State or background work that lives as long as a runtime, which has one of each kind."""

    def __init__(self, runtime: "Runtime") -> None:
        self.runtime = runtime

    def start(self) -> None:
        """Begin the background work. It is called before the worker serves, once all exist."""

    def gauges(self) -> dict[str, int]:
        return {}

    def stop(self, until: float) -> None:
        """Finish by `until`, a monotonic time. The lease is still being renewed."""


S = TypeVar("S", bound=Service)


@dataclass(eq=False)
class Installation:
    """Arbiter as set up on one app. It holds nothing that a fork would spoil."""

    app: Flask
    settings: Settings
    #: Where the database is. None stands for the embedded Postgres.
    address: Address | None
    agents: Mapping[str, Agent]
    services: Sequence[type[Service]]
    #: What turns an agent's exception into its readers' message, if the host has said.
    error_handlers: Sequence[Callable[[Exception], str]] = ()
    #: The host's engine, if Arbiter has taken its address from that.
    engine: Engine | None = None
    #: Whether it has ever been shut down. A call outside any context then prefers another app.
    ended: bool = False
    _runtimes: dict[int, "Runtime"] = field(default_factory=dict)

    @property
    def runtime(self) -> "Runtime":
        pid = os.getpid()
        return self._runtimes.get(pid) or self._runtimes.setdefault(pid, Runtime(self))

    def to_json(self, value: Any) -> Any:
        """Convert a value that JSON lacks, as the app's own responses would."""
        if default := getattr(self.app.json, "default", None):  # It leaves keys in their order.
            with suppress(TypeError):
                return default(value)
        try:
            return jsontext.loads(self.app.json.dumps(value))
        except TypeError:
            raise TypeError(f"a {type(value).__name__} cannot be written as JSON") from None

    def shut_down(self) -> None:
        """Stop this process's runtime. A later use of the app makes a new one."""
        self.ended = True
        if runtime := self._runtimes.pop(os.getpid(), None):
            runtime.stop()


#: Every app's installation, for gunicorn's hooks, which cannot see an app behind middleware.
installations: weakref.WeakSet[Installation] = weakref.WeakSet()


@atexit.register
def _leave_at_exit() -> None:
    """Finish the publishes and hand over the runs of a process that exits without our hooks.

    This comes before the embedded Postgres is stopped, which the jobs would report as an outage.
    """
    for installation in list(installations):
        runtime = installation._runtimes.get(os.getpid())
        if runtime and not runtime.jobs.stopped.is_set():
            runtime.publishing.close(PATIENCE_SECONDS)
            runtime.wind_down(0)
            runtime.jobs.stopped.set()
            runtime.count_saver.save()


class Runtime:
    """One app's log, hub, lease and services in one process."""

    def __init__(self, installation: Installation) -> None:
        # Weakly, since the background work must not keep alive an app that its owner has dropped.
        self._installation = weakref.ref(installation)
        self.settings = settings = installation.settings
        self._embedded = None
        if (address := installation.address) is None:
            self._embedded = EmbeddedPostgres(settings.data_dir)
            weakref.finalize(self, self._embedded.abandon).atexit = False
            address = self._embedded.use()
        self.address = address
        self.log = Log(address, settings.lease_seconds, settings.max_connections)
        self.db = self.log.db
        self.jobs, self.home = Jobs(), self.log.home
        self.lease = WorkerLease(self.log.pools.lease, settings.lease_seconds, self._gauges)
        self.hub = Hub(self.log.pools.hub, self.log.counts)
        self.standby = None
        if settings.replica_url:
            replica = address_in(settings, settings.replica_url, "ARBITER_REPLICA_URL", address)
            self.standby = Standby(replica, self.db, self.log.counts)
        self.count_saver = CountSaver(self.db, self.log.counts)
        self.log.on_commit, self.log.on_signal = self._committed, self.hub.signal
        if settings.listen_url:
            address = address_in(settings, settings.listen_url, "ARBITER_LISTEN_URL", address)
        self.listener = Listener(address, self.log, self.hub, self.jobs)
        self.ticker = Ticker()
        #: Is passed from a host's commit on another database until its events are stored.
        self.publishing = Gate()
        self.keyring = Keyring(self.log.pools.hints)  # Not behind a crowd's replays.
        self.hub.watchers[REVOCATION] = self.keyring.forget
        self.tickets = Tickets(self.db, self.keyring)
        self.quota = StreamQuota(self.db, self.lease)
        self.janitor = Janitor(self.db)
        self.permits = Permits(self.db, self._revoked_among)
        self.janitor.add(forget_old_disconnects)
        self._service_types = installation.services
        self._services: dict[type[Service], Service] = {}
        self._making = new_lock()
        self._mutex = FairSemaphore()
        self._unstarted = list(installation.services)
        self._migrated = self._jobs_added = self.started = False

    @property
    def installation(self) -> Installation:
        if (installation := self._installation()) is None:
            raise Unavailable("the app is gone")
        return installation

    def service(self, kind: type[S]) -> S:
        if kind not in self._services:
            with self._making:
                if kind not in self._services:
                    self._services[kind] = kind(self)
        return cast(S, self._services[kind])

    def prepare(self) -> None:
        """Migrate the database and make the services. A script needs no more to publish."""
        if not self._migrated:
            try:
                migrate(self.address)
            except Unreachable as error:
                raise Unavailable(AWAY) from error
            for kind in self._service_types:  # Some take part in others' writes, as in a run's end.
                self.service(kind)
            self._migrated = True

    def start(self) -> None:
        """Take a lease and start the background work. If the database is away, call it again."""
        with self._mutex.hold(5, "the server is starting; try again shortly"):
            if not self.started:
                if not self._jobs_added:
                    self._start()
                self.jobs.require_started()
                self.started = True

    def _start(self) -> None:
        if self._embedded:
            self._embedded.restart_if_dead()
        self.prepare()
        self.lease.acquire()
        while self._unstarted:  # One that met an outage is where the next try goes on.
            self.service(self._unstarted[0]).start()
            del self._unstarted[0]
        _warn_of_short_lease(self.address, self.settings.lease_seconds)
        self.jobs.run(self.hub.run)
        self.jobs.run(self.listener.run)
        self.jobs.run(self.lease.keep, self.jobs.stopped)
        self.jobs.run(build_indexes, self.db, self.address, self.jobs.stopped)
        self.jobs.every(FAST_POLL_SECONDS, self.listener.poll_if_due)
        self.jobs.every(min(TICK_SECONDS, self.settings.heartbeat_seconds / 2), self.ticker.tick)
        self.jobs.every(TICK_SECONDS, self.permits.end_expired)
        self.jobs.every(0.5, self.permits.end_disconnected)
        self.jobs.every(1, self.permits.end_revoked)
        self.jobs.every(0.25, self.quota.release_unused)
        self.jobs.every(30, self.quota.rewrite_counts)
        self.jobs.every(2, self.janitor.work)
        self.jobs.every(0.5, self._stop_if_app_is_gone)
        self.jobs.every(SAVE_SECONDS, self.save_counts)
        if self.standby:
            self.jobs.every(1, self.standby.check)
        if self._embedded:
            self.jobs.every(1, self._embedded.restart_if_dead)
        self._jobs_added = True

    def wind_down(self, until: float) -> None:
        """End the streams, and give the services until a monotonic time to finish."""
        self.ticker.drain()
        for service in reversed(list(self._services.values())) if self.started else ():
            with suppress(Unavailable):
                service.stop(until)
        while any(each.lingers for each in self.ticker.readers) and time.monotonic() < until:
            time.sleep(0.05)
        self.ticker.drain(lingering=True)

    def stop(self, until: float = 0) -> None:
        """Wind down, and give up the lease."""
        self.wind_down(until)
        self.publishing.close(PATIENCE_SECONDS)
        self.jobs.stopped.set()
        self.hub.stop()
        self.listener.wake()
        self.jobs.join(JOBS_END_SECONDS)
        if self.started:
            with suppress(Unavailable):
                self.lease.release()
                self.save_counts()
        else:
            self.count_saver.save()
        self.log.close()
        if self.standby:
            self.standby.close()
        if self._embedded:
            self._embedded.leave()

    def save_counts(self) -> None:
        """Add what this process has counted to the metrics' totals."""
        for counts in (self.log.counts, unsaved_failures):
            save_counts(self.db, counts)

    def _committed(self, pages: list[Page]) -> None:
        self.hub.offer(pages)
        if not self._jobs_added:
            self.count_saver.save_soon()

    def _stop_if_app_is_gone(self) -> None:
        if self._installation() is None:
            self.stop()

    def _gauges(self) -> dict[str, int]:
        gauges = {
            "workers": 1,
            "listeners_up": int(self.listener.listening),
            "readers": self.ticker.count,
            "followed_streams": self.hub.followed,
        }
        for service in list(self._services.values()):
            gauges |= service.gauges()
        return gauges

    def _revoked_among(self, key_ids: list[str]) -> set[str]:
        if revoked := self.keyring.revoked_among(key_ids):
            self.keyring.forget()  # Or their readers would get in again, if the hint was lost.
        return revoked


def _warn_of_short_lease(address: Address, lease_seconds: float) -> None:
    """Warn if a worker that waits at a silent host in a failover would lose its lease meanwhile."""
    over_tcp = any(each.hostaddr or (each.host or "/")[0] not in "/@" for each in hosts_of(address))
    if over_tcp and lease_seconds < 2 * (seconds := connect_seconds(address)):
        log.warning(
            "ARBITER_LEASE_SECONDS is %g, less than twice the connect_timeout of %d s, so a "
            "failover can end runs whose worker is alive. Raise the one or lower the other.",
            lease_seconds,
            seconds,
        )
