"""The tables of API keys, stream slots and secrets. A tenant is only a name, and has no table."""

from datetime import datetime

from sqlalchemy import ARRAY, Column, ForeignKey, Integer, Table, Text, func
from sqlalchemy.orm import Mapped, mapped_column

from arbiter.postgres.models import Model, metadata


class Key(Model):
    """An API key's row. It holds the hash of the token, never the token."""

    __tablename__ = "keys"

    id: Mapped[str] = mapped_column(primary_key=True)
    token_hash: Mapped[str] = mapped_column(unique=True)
    tenant: Mapped[str]
    scopes: Mapped[list[str]] = mapped_column(ARRAY(Text))
    max_streams: Mapped[int]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())
    revoked_at: Mapped[datetime | None]


stream_slots = Table(
    "stream_slots",
    metadata,
    Column("key_id", Text, primary_key=True),
    Column("worker_id", Text, ForeignKey("workers.id", ondelete="CASCADE"), primary_key=True),
    Column("held", Integer, nullable=False),
)

secrets = Table(
    "secrets",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
)
