"""A Postgres cluster for tests: durable, on loopback, and ours to crash."""

import contextlib
import itertools
import shutil
import time
from pathlib import Path

import psutil
import psycopg2

from arbiter.access.keys import create_key
from arbiter.postgres.connections import parse_url
from arbiter.postgres.database import Database
from arbiter.postgres.embedded import EmbeddedPostgres
from arbiter.postgres.schema import migrate
from tests.support.folders import open_folder
from tests.support.preload import SlowDisk
from tests.support.waiting import alive, free_port, missing, until


def debian_binaries():
    """The programs of the newest Postgres that Debian's packages have installed."""
    found = [path.parent for path in Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not found:
        missing("Debian's postgresql package is not installed")
    return max(found, key=lambda folder: float(folder.parent.name))


class Cluster:
    """It runs the bundled Postgres, or the one in `binaries`.

    With `slow_disk`, each flush of its log takes `flush_seconds`. A `FillableDisk` as `disk` does
    that too, and allows `disk_full`. A copy inherits these choices.
    """

    def __init__(self, copy_of=None, slow_disk=False, binaries=None, disk=None):
        self._binaries = copy_of._binaries if copy_of else binaries
        self._disk = SlowDisk() if slow_disk else disk or (copy_of and copy_of._disk)
        self.folder, self.port = open_folder(), free_port()
        self._postgres = postgres = EmbeddedPostgres(self.folder)
        self._home, self._numbers = postgres.data.parent, itertools.count()
        postgres._make_private(self._home)
        if copy_of:
            source = ["-h", "127.0.0.1", "-p", str(copy_of.port), "-U", "postgres"]
            self._run("pg_basebackup", *source, "-D", postgres.data, "-R", "-c", "fast")
            self.start()
        else:
            self._run("initdb", "-D", postgres.data, "-U", "postgres", "-E", "UTF8", "-N")
            self.start()
            self.sql("CREATE DATABASE migrated")
            migrate(parse_url(self.url("migrated")))

    @property
    def flush_seconds(self):
        return self._disk.seconds

    @flush_seconds.setter
    def flush_seconds(self, seconds):
        self._disk.seconds = seconds

    def disk_full(self):
        return self._disk.full(self._postgres.data)

    @property
    def running(self):
        return self._postgres._visible()

    @property
    def log_path(self):
        return self._home / "log"

    def url(self, name="postgres"):
        return f"postgresql://postgres@127.0.0.1:{self.port}/{name}"

    def sql(self, statement):
        return sql(self.url(), statement)

    def new_database(self, template="migrated"):
        name = f"test_{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY FILE_COPY")
        return self.url(name)

    def program(self, name):
        return (self._binaries or self._postgres._binaries()) / name

    def _run(self, name, *arguments):
        # `run` sets the whole environment, so `env` adds to it.
        added = self._disk.environment if self._disk else {}
        variables = [f"{variable}={value}" for variable, value in added.items()]
        self._postgres.run("/usr/bin/env", *variables, self.program(name), *arguments)

    def control(self, *arguments):
        self._run("pg_ctl", *arguments, "-w", "-D", self._postgres.data)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self._home} -N 300 -B 256MB -c max_wal_size=2GB"
        self.control("start", "-l", self.log_path, "-o", options)

    def stop(self, mode="immediate"):
        self.control("stop", "-m", mode)

    def kill(self):
        """`kill -9` of the postmaster and its children."""
        parent = psutil.Process(postmaster(self.folder))
        parent.suspend()  # So that it starts no child after they are listed.
        until(lambda: parent.status() == psutil.STATUS_STOPPED)
        family = [*parent.children(), parent]
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        until(lambda: not any(alive(member.pid) for member in family))
        # Where nothing reaps orphans, Postgres would take the zombie in these for a live server.
        (self._postgres.data / "postmaster.pid").unlink()
        (self._home / f".s.PGSQL.{self.port}.lock").unlink()

    def configure(self, **settings):
        """Change settings of the running cluster, and of the copies that are made afterwards."""
        for name, value in settings.items():
            self.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self.sql("SELECT pg_reload_conf()")

    def make_standby_synchronous(self):
        """Once this returns, its one standby has every commit that was or will be acknowledged."""
        self.configure(synchronous_standby_names="*")
        until(lambda: self.sql("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"), 60)
        time.sleep(0.5)  # Each backend reads the setting at its next statement.
        [(position,)] = self.sql("SELECT pg_current_wal_flush_lsn()")
        until(
            lambda: self.sql(f"SELECT 1 FROM pg_stat_replication WHERE flush_lsn >= '{position}'")
        )

    @contextlib.contextmanager
    def replay_paused(self):
        """A standby goes on answering, from the data that it has now."""
        self.sql("SELECT pg_wal_replay_pause()")
        until(lambda: self.sql("SELECT WHERE pg_get_wal_replay_pause_state() = 'paused'"))
        try:
            yield
        finally:
            self.sql("SELECT pg_wal_replay_resume()")

    def close(self):
        if self.running:
            self.stop()
        shutil.rmtree(self.folder)


@contextlib.contextmanager
def sql_session(url):
    with contextlib.closing(psycopg2.connect(url)) as connection:
        connection.autocommit = True
        yield connection.cursor()


def sql(url, statement, params=None):
    with sql_session(url) as cursor:
        cursor.execute(statement, params)
        return cursor.fetchall() if cursor.description is not None else None


def postmaster(folder):
    """The pid of the embedded Postgres in a data folder."""
    return int((folder / "postgres/data/postmaster.pid").read_text().split()[0])


def new_key(url, tenant="default", **options):
    with contextlib.closing(Database(parse_url(url), 1, 10)) as db, db.transaction() as tx:
        return create_key(tx, tenant, **options)
