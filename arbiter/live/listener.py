"""The worker's one LISTEN connection, and the polling that backs it up."""

import logging
import random
import secrets
import selectors
import socket
import time
from contextlib import closing, suppress

import psycopg2
from psycopg2.extensions import connection as Connection

from arbiter.concurrency.jobs import Jobs
from arbiter.errors import Unavailable
from arbiter.live.hub import Hub
from arbiter.postgres.connections import Address, connect, describe
from arbiter.store.hints import CHANNEL, notify_sql, parse_hints
from arbiter.store.log import Log

log = logging.getLogger("arbiter")

PING_SECONDS = 2.0
#: How long a new LISTEN connection waits to receive a test NOTIFY.
PROBE_SECONDS = 3.0
#: How long the worker only polls after a test NOTIFY was lost, before it tries LISTEN again.
LISTEN_AGAIN_SECONDS = 30.0
SLOW_POLL_SECONDS = 10.0
FAST_POLL_SECONDS = 0.25
#: The seconds by which a worker delays acting on its own hints. Its commits reach the hub directly,
#: so those hints matter only if that fails.
OWN_HINT_DELAY = 0.05


class Listener:
    """Passes NOTIFY hints from a LISTEN connection to the hub, and polls in case any are lost."""

    def __init__(self, address: Address, store: Log, hub: Hub, jobs: Jobs) -> None:
        self._address = {**address, "application_name": "arbiter listener"}
        self._store, self._hub, self._stopped = store, hub, jobs.stopped
        #: Whether NOTIFYs are known to arrive: the current connection has received its test hint.
        self.listening = False
        self._polled_at = 0.0
        self._probe = ""
        self._warned = False

    def run(self) -> None:
        self._wake_sender, self._wake_receiver = socket.socketpair()
        with self._wake_sender, self._wake_receiver:
            self._keep_listening()

    def wake(self) -> None:
        """Interrupt the listener's wait, so that it notices at once that the worker has stopped."""
        with suppress(OSError, AttributeError):  # It has ended, or not begun.
            self._wake_sender.send(b"!")

    def _keep_listening(self) -> None:
        backoff = 0.05
        while not self._stopped.is_set():
            try:
                with closing(connect(self._address, PING_SECONDS)) as connection:
                    self._listen(connection)
            except (psycopg2.Error, Unavailable, OSError) as error:
                if self.listening and not self._stopped.is_set():
                    backoff = 0.05
                    self._store.counts["listener_reconnects_total"] += 1
                    log.warning("LISTEN was cut, and reconnects: %s", describe(error))
            self.listening = False
            self._stopped.wait(backoff * random.uniform(0.5, 1))
            backoff = min(backoff * 2, 2.0)

    def poll_if_due(self) -> None:
        """Have the hub poll the table: every 10 s while LISTEN works, and on each call if not."""
        if not self.listening or time.monotonic() - self._polled_at > SLOW_POLL_SECONDS:
            self._hub.poll()
            self._polled_at = time.monotonic()

    def _listen(self, connection: Connection) -> None:
        cursor = connection.cursor()
        cursor.execute(f"LISTEN {CHANNEL}")
        # The probe goes by another connection, as real hints do. Through a transaction pooler
        # a connection can still hear itself.
        self._probe = secrets.token_hex(8)
        self._store.db.command(*notify_sql({self._probe: 0}))
        self._receive(connection, PROBE_SECONDS, until_proven=True)
        if not self.listening and not self._stopped.is_set():
            cursor.execute(f"UNLISTEN {CHANNEL}")  # Raises if the connection itself is broken.
            self._warn_of_polling()
            self._stopped.wait(LISTEN_AGAIN_SECONDS)
            return
        self._polled_at = 0.0
        with suppress(Unavailable):
            self.poll_if_due()  # Whatever was committed while nobody listened.
        while not self._stopped.is_set():
            self._receive(connection, PING_SECONDS)
            cursor.execute("SELECT 1")

    def _receive(self, connection: Connection, seconds: float, until_proven: bool = False) -> None:
        until = time.monotonic() + seconds
        with selectors.DefaultSelector() as selector:
            selector.register(connection, selectors.EVENT_READ)
            selector.register(self._wake_receiver, selectors.EVENT_READ)
            while not self._stopped.is_set():
                connection.poll()
                notices, connection.notifies = connection.notifies, []
                for notice in notices:
                    origin, hints = parse_hints(notice.payload)
                    self.listening |= self._probe in hints
                    self._hub.hint(hints, OWN_HINT_DELAY if origin == self._store.origin else 0)
                left = until - time.monotonic()
                if left <= 0 or (until_proven and self.listening):
                    return
                selector.select(left)

    def _warn_of_polling(self) -> None:
        if not self._warned:
            log.warning(
                "NOTIFY does not arrive, as behind PgBouncer in transaction mode, so this worker "
                "polls for events. Set ARBITER_LISTEN_URL to a direct connection to Postgres."
            )
        self._warned = True
