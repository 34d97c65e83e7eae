"""Building the indexes that are added to tables in use, without blocking their writers.

A migration cannot: all run in one transaction, where CREATE INDEX locks writers out until the end.
So a worker builds these in the background, and every query must be correct while one is missing.
"""

import logging
import threading
from contextlib import closing, suppress
from typing import Any, NamedTuple

import psycopg2
import sqlalchemy

from arbiter.errors import Unavailable
from arbiter.postgres.connections import Address, connect, describe
from arbiter.postgres.database import Database

log = logging.getLogger("arbiter")

#: A table up to this size is indexed in a few milliseconds, so a migration does that directly.
SMALL_TABLE_BYTES = 2**20
SMALL_TABLE_WAIT_MS = 100
#: How long a worker waits to look again, after a build that failed or that another has in hand.
RETRY_SECONDS = 30.0


class LateIndex(NamedTuple):
    """An index that no migration creates. Its table's model declares it too."""

    name: str
    table: str
    #: What follows the table's name in CREATE INDEX.
    definition: str

    def create_sql(self, how: str) -> str:
        return f"CREATE INDEX {how} {self.name} ON arbiter.{self.table} {self.definition}"


LATE_INDEXES = (
    LateIndex("streams_by_name", "streams", """(tenant, name COLLATE "C") WHERE kind = 'stream'"""),
    LateIndex("streams_by_age", "streams", "(kind, coalesce(ages_from, created_at)) WHERE present"),
    LateIndex(
        "streams_by_expiry",
        "streams",
        """(kind, (coalesce(ages_from, created_at) + max_age_seconds * 1000))
           WHERE present AND max_age_seconds IS NOT NULL""",
    ),
    LateIndex(
        "streams_deleted",
        "streams",
        "(kind, closed_at) WHERE NOT present AND NOT needs_purge AND closed_at IS NOT NULL",
    ),
    LateIndex(
        "streams_by_block",
        "streams",
        """(tenant, (id / 4096), name COLLATE "C") WHERE kind = 'stream' AND present""",
    ),
    LateIndex(
        "scheduled_runs_by_change", "scheduled_runs", "(tenant, coalesce(completed_at, started_at))"
    ),
    LateIndex("conversations_of_owner_by_state", "conversations", "(owner, state, updated_at, id)"),
    LateIndex(
        "conversations_of_tenant_by_state", "conversations", "(tenant, state, updated_at, id)"
    ),
    LateIndex("failures_of_owner", "conversations", "(owner, updated_at, id) WHERE ever_failed"),
    LateIndex("failures_of_tenant", "conversations", "(tenant, updated_at, id) WHERE ever_failed"),
    LateIndex("runs_paused", "runs", "(tenant, stream_id) WHERE state = 'paused'"),
    LateIndex("runs_paused_of_user", "runs", "(user_key, stream_id) WHERE state = 'paused'"),
)

_IS_VALID = "SELECT FROM pg_index WHERE indexrelid = to_regclass('arbiter.' || %s) AND indisvalid"
# Postgres goes on with the build of a worker that was killed.
_IS_BEING_BUILT = """SELECT FROM pg_stat_progress_create_index
                     WHERE datname = current_database() AND relid = to_regclass('arbiter.' || %s)"""
# A transaction's lock works behind a pooler too. This one holds no snapshot for a build to wait on.
_TAKE_TURN = """BEGIN ISOLATION LEVEL READ COMMITTED;
                SET LOCAL idle_in_transaction_session_timeout = 0;
                SELECT pg_try_advisory_xact_lock(hashtext('arbiter.indexes'))"""


def index_small_tables(connection: sqlalchemy.Connection) -> None:
    """Create small tables' missing indexes in a migration's transaction. Skip busy ones."""
    connection.exec_driver_sql(f"SET LOCAL lock_timeout = {SMALL_TABLE_WAIT_MS}")
    for index in LATE_INDEXES:
        is_due = f"""SELECT to_regclass('arbiter.{index.name}') IS NULL
                     AND pg_relation_size('arbiter.{index.table}') <= {SMALL_TABLE_BYTES}"""
        if connection.exec_driver_sql(is_due).scalar():
            with suppress(sqlalchemy.exc.OperationalError), connection.begin_nested():
                connection.exec_driver_sql(index.create_sql(""))


def build_indexes(db: Database, address: Address, stopped: threading.Event) -> None:
    """Build each index that is missing or invalid. Return once all are valid, or `stopped` is set.

    One worker builds at a time, on two connections of its own.
    """
    for index in LATE_INDEXES:
        while not stopped.is_set():
            try:
                if db.query(_IS_VALID, [index.name]) or _build(address, index):
                    break
            except Unavailable:
                pass  # Whoever raised it has reported its cause.
            except psycopg2.Error as error:
                log.warning("The index %s is not built yet: %s", index.name, describe(error))
            stopped.wait(RETRY_SECONDS)


def _build(address: Address, index: LateIndex) -> bool:
    """Build an index unless someone else is at it, and return whether it is now valid."""
    with closing(connect(address, None)) as guard:
        if _rows(guard, _TAKE_TURN) != [(True,)] or _rows(guard, _IS_BEING_BUILT, index.table):
            return False
        if not _rows(guard, _IS_VALID, index.name):
            with closing(connect(address, None)) as builder:
                cursor = builder.cursor()
                # Behind a pooler, settings would stay on a connection that others use.
                if _rows(builder, "SELECT pg_backend_pid()") == [(builder.info.backend_pid,)]:
                    cursor.execute("SET statement_timeout = 0; SET lock_timeout = 0")
                # A build that was interrupted leaves an invalid index.
                cursor.execute(f"DROP INDEX CONCURRENTLY IF EXISTS arbiter.{index.name}")
                cursor.execute(index.create_sql("CONCURRENTLY"))
    return True


def _rows(connection: psycopg2.extensions.connection, sql: str, *params: str) -> list[Any]:
    cursor = connection.cursor()
    cursor.execute(sql, params)
    return cursor.fetchall()
