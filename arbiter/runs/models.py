"""The tables of the run queue. Times are milliseconds on the database's clock."""

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Index,
    Integer,
    Table,
    Text,
    text,
)

from arbiter.postgres.models import metadata
from arbiter.store.models import streams

#: One row for each run that an agent executes. An outside producer's run has none.
runs = Table(
    "runs",
    metadata,
    Column("stream_id", BigInteger, ForeignKey(streams.c.id, ondelete="CASCADE"), primary_key=True),
    Column("tenant", Text, nullable=False),
    Column("request_id", Text, nullable=False),
    Column("agent", Text(collation="C"), nullable=False),
    # queued, running or ended. How it ended is in its stream.
    Column("state", Text, nullable=False),
    # While it is running, the lease of the worker that executes it.
    Column("owner", Text),
    # How often it has been claimed: 0 until its first claim.
    Column("attempt", Integer, nullable=False),
    # How often a worker has died while executing it.
    Column("crashes", Integer, nullable=False),
    # Set on a suspect, a run that may be what kills workers: how many suspects may share one.
    Column("max_suspects", Integer),
    # plain or resumable, as the agent of its latest claim was.
    Column("mode", Text),
    # When it was first queued. The earliest is claimed first.
    Column("run_at", BigInteger, nullable=False),
    Index("runs_queued", "agent", "run_at", postgresql_where=text("state = 'queued'")),
    Index("runs_running", "owner", postgresql_where=text("state = 'running'")),
)

#: One row for each agent of each process that executes agents.
executors = Table(
    "executors",
    metadata,
    Column("agent", Text(collation="C"), primary_key=True),
    Column("worker_id", Text, primary_key=True),
    # The tenants that may run the agent. NULL is all of them.
    Column("tenants", ARRAY(Text)),
    # Whether the agent can go on with a run that another attempt has begun.
    Column("resumes", Boolean, nullable=False),
    # When its worker was found to be gone. The row stays a while, since a successor may follow.
    Column("gone_at", BigInteger),
)
