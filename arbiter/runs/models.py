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
from arbiter.runs.inputs import run_inputs
from arbiter.store.models import streams

#: One row for each run that an agent executes. An outside producer's run has none.
runs = Table(
    "runs",
    metadata,
    Column("stream_id", BigInteger, ForeignKey(streams.c.id, ondelete="CASCADE"), primary_key=True),
    Column("tenant", Text, nullable=False),
    Column("request_id", Text, nullable=False),
    Column("agent", Text(collation="C"), nullable=False),
    # queued, running, paused or ended. How it ended is in its stream.
    Column("state", Text, nullable=False),
    # While it is running, the lease of the worker that executes it.
    Column("owner", Text),
    # How often it has been claimed: 0 until its first claim.
    Column("attempt", Integer, nullable=False),
    # How often a worker has died while executing it.
    Column("crashes", Integer, nullable=False),
    # Set on a suspect, a run that may be what kills workers: how many suspects may share one.
    Column("max_suspects", Integer),
    # plain, resumable or durable, as the agent of its latest claim was.
    Column("mode", Text),
    # When it was first queued, or last woken. The earliest is claimed first.
    Column("run_at", BigInteger, nullable=False),
    # While it is paused, when its question expires.
    Column("wake_at", BigInteger),
    # A hash of the user whose it is, if `start` was given one.
    Column("user_key", Text(collation="C")),
    # The OpenTelemetry span in which it was started, as `tracing.current` gives it.
    Column("trace_context", Text),
    Index(
        "runs_to_wake", "wake_at", postgresql_where=text("state = 'paused' AND wake_at IS NOT NULL")
    ),
    Index("runs_of_user", "user_key", postgresql_where=text("user_key IS NOT NULL")),
    Index("runs_queued", "agent", "run_at", postgresql_where=text("state = 'queued'")),
    Index("runs_running", "owner", postgresql_where=text("state = 'running'")),
    # Built by `arbiter.postgres.indexes`.
    Index("runs_paused", "tenant", "stream_id", postgresql_where=text("state = 'paused'")),
    Index(
        "runs_paused_of_user", "user_key", "stream_id", postgresql_where=text("state = 'paused'")
    ),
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


def _run() -> Column[int]:
    """Make the key of a row that goes with its run's input."""
    parent = ForeignKey(run_inputs.c.stream_id, ondelete="CASCADE")
    return Column("stream_id", BigInteger, parent, primary_key=True)


#: The steps and questions of durable runs. `checkpoints.Step` describes the columns.
run_steps = Table(
    "run_steps",
    metadata,
    _run(),
    Column("name", Text(collation="C"), primary_key=True),
    Column("occurrence", Integer, primary_key=True),
    Column("position", Integer, nullable=False),
    Column("state", Text, nullable=False),
    Column("result", Text, nullable=False),
)

#: The one answer to each question. Its primary key is what lets only the first decision in.
run_answers = Table(
    "run_answers",
    metadata,
    _run(),
    Column("name", Text(collation="C"), primary_key=True),
    # JSON, or NULL if the question has expired.
    Column("value", Text),
)
