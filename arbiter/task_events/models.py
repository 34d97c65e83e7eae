"""Each task's version. It outlives the task's events, so that it never starts again."""

from sqlalchemy import BigInteger, Column, Table, Text

from arbiter.postgres.models import metadata

task_versions = Table(
    "task_versions",
    metadata,
    Column("stream_id", BigInteger, primary_key=True),
    Column("task_id", Text, primary_key=True),
    Column("version", BigInteger, nullable=False),
)
