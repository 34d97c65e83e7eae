"""Postgres as users have it: a slow disk, a standby, and hosts that must be looked up."""

import contextlib
import time

import psycopg2

from tests.support.postgres import Cluster, sql
from tests.support.preload import FillableDisk, SlowLookup
from tests.support.proxy import DatabaseProxy
from tests.support.waiting import until

FLUSH_SECONDS = 0.005
LOOKUP_SECONDS = 0.005
_STANDBY_PAGES = "SELECT sum(value) FROM arbiter.counters WHERE name = 'standby_pages_total'"


class Databases:
    """Servers reach them through relays, so their addresses outlast a promotion."""

    def __init__(self, stack):
        def closing(part):
            return stack.enter_context(contextlib.closing(part))

        self.primary = Cluster(disk=FillableDisk())
        stack.callback(lambda: self.primary.close())
        # So that a standby can go on after either side has crashed, and does so at once.
        self.primary.configure(wal_keep_size="512MB", wal_retrieve_retry_interval="100ms")
        self._name = self.primary.new_database().rpartition("/")[2]
        self.standby = Cluster(copy_of=self.primary)
        stack.callback(lambda: self.standby and self.standby.close())
        self.primary.flush_seconds = FLUSH_SECONDS

        #: The two hosts of `url`, which both lead to the primary.
        self.hosts = [closing(DatabaseProxy(self.direct_url)) for _ in range(2)]
        ports = ",".join(str(host.port) for host in self.hosts)
        self.url = f"postgresql://postgres@/{self._name}?host=first.test,second.test&port={ports}"
        self._standby_host = closing(DatabaseProxy(self.standby.url(self._name)))
        self.lookup = SlowLookup(LOOKUP_SECONDS)
        replica_url = self._standby_host.url.replace("127.0.0.1", "standby.test")
        #: What a server needs beside `url`.
        self.settings = {"ARBITER_REPLICA_URL": replica_url, **self.lookup.environment}

    @property
    def direct_url(self):
        return self.primary.url(self._name)

    def sql(self, statement, params=None):
        """Run a statement on the primary, which another fault may have taken away for a while."""
        deadline = time.monotonic() + 60
        while True:
            try:
                return sql(self.direct_url, statement, params)
            except psycopg2.OperationalError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def revive(self):
        """Wait for the primary to recover by itself, and start it if it gives up."""

        def answers():
            if not self.primary.running:
                self.primary.start()
            with contextlib.suppress(psycopg2.OperationalError):
                return self.primary.sql("SELECT 1")

        until(answers, 60, "Postgres to answer")

    def mend(self):
        """Undo what a fault that ended in an error has left behind."""
        self.primary.flush_seconds, self.lookup.seconds = FLUSH_SECONDS, LOOKUP_SECONDS
        for host in self.hosts:
            host.black_hole, host.answers_to_lose = False, 0
            host.move_to(self.primary.port)
        self.revive()

    def fail_over(self):
        """Lose the primary, and promote the standby. Until it is rebuilt there is none."""
        self.primary.close()
        self._standby_host.move_to(None)
        self.primary, self.standby = self.standby, None
        self.primary.control("promote")
        for host in self.hosts:
            host.move_to(self.primary.port)

    def rebuild_standby(self):
        self.standby = Cluster(copy_of=self.primary)
        self._standby_host.move_to(self.standby.port)

    def wait_for_replay_from_standby(self):
        def pages():
            time.sleep(0.1)  # Each look costs Postgres a new process.
            return self.sql(_STANDBY_PAGES)[0][0] or 0

        before = pages()
        until(lambda: pages() > before, 60, "a reader to replay from the standby")
