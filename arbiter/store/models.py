"""The event log's tables, declared for SQLAlchemy but queried with plain SQL."""

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    Double,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    text,
)
from sqlalchemy.dialects.postgresql import JSONB

from arbiter.postgres.models import metadata

# No index holds a column that an append changes, so an append updates the row in place.
streams = Table(
    "streams",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("key", Text(collation="C"), nullable=False, unique=True),
    Column("tenant", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("created_at", BigInteger, nullable=False, server_default=text("arbiter.now_ms()")),
    Column("present", Boolean, nullable=False, server_default="false"),
    Column("first_seq", BigInteger, nullable=False, server_default="1"),
    Column("last_seq", BigInteger, nullable=False, server_default="0"),
    Column("updated_at", BigInteger, nullable=False, server_default="0"),
    Column("closed_at", BigInteger),
    Column("attributes", Text, nullable=False, server_default="{}"),
    Column("folder", Text, nullable=False, server_default=""),
    Column("max_events", BigInteger),
    Column("max_age_seconds", BigInteger),
    Column("worker_id", Text),
    Column("lease_seconds", Double),
    Column("widest", Integer, nullable=False, server_default="0"),
    Column("needs_purge", Boolean, nullable=False, server_default="false"),
    Column("compact_after", BigInteger),
    # A lower bound on the time of the oldest event that retention may trim, or, if the stream
    # expires whole, on that of its last write. NULL stands for `created_at`.
    Column("ages_from", BigInteger),
    # The seq below which the purge has deleted every row. NULL until its first batch.
    Column("purged_below", BigInteger),
    # The floor of the latest restore that it has been through or follows. See `arbiter.restore`.
    Column("restore_floor", BigInteger, nullable=False, server_default="0"),
    Index("streams_listed", "tenant", "kind", "folder", "id", postgresql_where=text("present")),
    Index("streams_by_kind", "kind", "present", "id"),
    Index(
        "streams_leased",
        "kind",
        "worker_id",
        postgresql_where=text("worker_id IS NOT NULL OR lease_seconds IS NOT NULL"),
    ),
    # Only older releases read this one.
    Index("streams_aging", "kind", "id", postgresql_where=text("max_age_seconds IS NOT NULL")),
    Index("streams_to_purge", "id", postgresql_where=text("needs_purge")),
    Index("streams_to_compact", "kind", postgresql_where=text("compact_after IS NOT NULL")),
    # `arbiter.postgres.indexes` builds the rest, and has their conditions and collations.
    Index("streams_by_name", "tenant", "name"),
    Index("streams_by_age", "kind", text("coalesce(ages_from, created_at)")),
    Index(
        "streams_by_expiry",
        "kind",
        text("(coalesce(ages_from, created_at) + max_age_seconds * 1000)"),
    ),
    Index("streams_deleted", "kind", "closed_at"),
    Index("streams_by_block", "tenant", text("(id / 4096)"), "name"),
)

events = Table(
    "events",
    metadata,
    Column("stream_id", BigInteger, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("written_at", BigInteger, nullable=False),
    Column("type", Text, nullable=False),
    Column("data", Text, nullable=False),
    Column("subject", Text),
    Column("offsets", ARRAY(Integer)),
    Index(
        "events_by_subject",
        "subject",
        "stream_id",
        "seq",
        postgresql_where=text("subject IS NOT NULL"),
    ),
)

#: The floor of each restore. A trigger gives the highest to each new stream that needs it.
restores = Table(
    "restores", metadata, Column("floor", BigInteger, primary_key=True, autoincrement=False)
)

#: The events that open transactions have published from SQL, until their commits append them.
sql_notes = Table(
    "sql_notes",
    metadata,
    Column("transaction_id", BigInteger, primary_key=True),
    Column("tenant", Text(collation="C"), primary_key=True),
    Column("name", Text(collation="C"), primary_key=True),
    Column("position", BigInteger, Identity(always=True), primary_key=True),
    Column("is_first", Boolean, nullable=False),
    Column("type", Text, nullable=False),
    Column("data", Text, nullable=False),
    prefixes=["UNLOGGED"],
)

#: The streams that SQL has appended to, until a worker has sent their hints.
sql_hints = Table(
    "sql_hints",
    metadata,
    Column("key", Text(collation="C"), primary_key=True),
    Column("last_seq", BigInteger, nullable=False),
    Column("appended", BigInteger, nullable=False),
    prefixes=["UNLOGGED"],
)

idempotency_keys = Table(
    "idempotency_keys",
    metadata,
    Column("key", Text(collation="C"), primary_key=True),
    Column("fingerprint", Text, nullable=False),
    Column("answer", Text, nullable=False),
    Column("created_at", BigInteger, nullable=False),
    Index("idempotency_keys_by_age", "created_at"),
)

workers = Table(
    "workers",
    metadata,
    Column("id", Text, primary_key=True),
    Column("host", Text),
    Column("pid", Integer, nullable=False),
    Column("lease_ms", BigInteger, nullable=False),
    Column("renewed_at", BigInteger, nullable=False),
    Column("gauges", JSONB, nullable=False),
)

pulse = Table(
    "pulse",
    metadata,
    Column("only_row", Boolean, primary_key=True),
    Column("seen_at", BigInteger, nullable=False),
    Column("unbroken_since", BigInteger, nullable=False),
)
