"""The worker's one LISTEN connection, and the polling that backs it up."""

import logging
import random
import secrets
import selectors
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import Any

import psycopg2
from psycopg2.extensions import Notify
from psycopg2.extensions import connection as Connection

from arbiter.concurrency.jobs import Jobs
from arbiter.errors import Unavailable
from arbiter.live.hub import Hub
from arbiter.live.sql_hints import SqlHints
from arbiter.postgres.connections import Address, connect, describe
from arbiter.store import signals
from arbiter.store.hints import CHANNEL, parse_hints
from arbiter.store.log import Log

log = logging.getLogger("arbiter")

PING_SECONDS = 2.0
#: How long a new LISTEN connection waits to receive a test NOTIFY.
PROBE_SECONDS = 3.0
#: How long the worker only polls after a test NOTIFY was lost, before it tries LISTEN again.
LISTEN_AGAIN_SECONDS = 30.0
POOLER_TRIES = 5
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
        #: Whether NOTIFYs are known to arrive: the current connection has passed its test.
        self.listening = False
        self._polled_at = 0.0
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
        if not self._hears_notifications(connection):
            if not self._stopped.is_set():
                self._warn_of_polling()
                self._stopped.wait(LISTEN_AGAIN_SECONDS)
            return
        cursor.execute(f"UNLISTEN *; LISTEN {CHANNEL}; LISTEN {signals.CHANNEL}")
        self.listening = True
        self._polled_at = 0.0
        with suppress(Unavailable):
            self.poll_if_due()  # Whatever was committed while nobody listened.
        sql_hints = SqlHints(cursor, self._store.counts)
        while not self._stopped.is_set():
            pause = sql_hints.work()
            for notice in self._notices(connection, pause or PING_SECONDS, sql_hints.is_due):
                sql_hints.notice(notice.payload)
                self._pass_on(notice)
            if not pause and not sql_hints.is_due():
                cursor.execute("SELECT 1")

    def _pass_on(self, notice: Notify) -> None:
        if notice.channel == signals.CHANNEL:
            origin, signal = signals.parse_signal(notice.payload)
            if signal and origin != self._store.origin:
                self._hub.signal(signal)
        else:
            origin, hints = parse_hints(notice.payload)
            self._hub.hint(hints, OWN_HINT_DELAY if origin == self._store.origin else 0)

    def _hears_notifications(self, connection: Connection) -> bool:
        """Test whether a NOTIFY from another connection arrives, as a hint would.

        Behind a transaction pooler, a LISTEN would stay on a connection that the host's queries
        use. So none is sent if a pooler is seen, and the test has a channel of its own.
        """
        if self._is_pooled(connection):
            return False
        channel, cursor = f"{CHANNEL}_{secrets.token_hex(8)}", connection.cursor()
        cursor.execute(f"LISTEN {channel}")
        self._store.db.command(f"NOTIFY {channel}")
        if any(notice.channel == channel for notice in self._notices(connection, PROBE_SECONDS)):
            return True
        cursor.execute(f"UNLISTEN {channel}")  # Raises if the connection itself is broken.
        return False

    def _is_pooled(self, connection: Connection) -> bool:
        """Whether the connection is seen to share its server process, or to change it."""
        first = _server_pid(cursor := connection.cursor())
        if first == connection.info.backend_pid:  # A pooler greets its client with a made-up one.
            return False
        with closing(connect(self._address, PING_SECONDS)) as rival:
            for _ in range(POOLER_TRIES):
                rival.cursor().execute("BEGIN")  # It takes the pooler's most recently used process.
                pooled = _server_pid(rival.cursor()) == first or _server_pid(cursor) != first
                rival.cursor().execute("ROLLBACK")
                # If it had another process, that is now the most recent, and so is ours next.
                if pooled or _server_pid(cursor) != first:
                    return True
        return False

    def _notices(
        self, connection: Connection, seconds: float, enough: Callable[[], bool] = lambda: False
    ) -> Iterator[Notify]:
        """Yield the notifications that arrive within `seconds`, or until `enough` is true."""
        until = time.monotonic() + seconds
        with selectors.DefaultSelector() as selector:
            selector.register(connection, selectors.EVENT_READ)
            selector.register(self._wake_receiver, selectors.EVENT_READ)
            while not self._stopped.is_set():
                connection.poll()
                notices, connection.notifies = connection.notifies, []
                yield from notices
                if (left := until - time.monotonic()) <= 0 or enough():
                    return
                selector.select(left)

    def _warn_of_polling(self) -> None:
        if not self._warned:
            log.warning(
                "NOTIFY does not arrive, as behind PgBouncer in transaction mode, so this worker "
                "polls for events. Set ARBITER_LISTEN_URL to a direct connection to Postgres."
            )
        self._warned = True


def _server_pid(cursor: Any) -> int:
    cursor.execute("SELECT pg_backend_pid()")
    return int(cursor.fetchone()[0])
