"""The tables that live pages need beside the log."""

from sqlalchemy import BigInteger, Column, ForeignKey, Index, Table, Text

from arbiter.postgres.models import metadata

#: A row for each viewer of a stream on each worker. It is deleted with that worker's lease.
viewers = Table(
    "viewers",
    metadata,
    Column("stream_key", Text(collation="C"), primary_key=True),
    Column("viewer", Text(collation="C"), primary_key=True),
    Column("worker_id", Text, ForeignKey("workers.id", ondelete="CASCADE"), primary_key=True),
    Column("since", BigInteger, nullable=False),
    Index("viewers_of_worker", "worker_id"),
)

#: The names, with spaces between them, of each list that a named reader has followed.
stream_lists = Table(
    "stream_lists",
    metadata,
    Column("reader", Text(collation="C"), primary_key=True),
    Column("checksum", Text(collation="C"), primary_key=True),
    Column("names", Text, nullable=False),
    Column("used_at", BigInteger, nullable=False),
    Index("stream_lists_by_age", "used_at"),
)
