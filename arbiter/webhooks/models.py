"""Subscriptions, and the record of each attempt to deliver to them. Ids sort by age."""

from datetime import datetime

from sqlalchemy import ARRAY, BigInteger, Index, Text, text
from sqlalchemy.orm import Mapped, mapped_column

from arbiter.postgres.models import AnyText, Model


class Subscription(Model):
    __tablename__ = "subscriptions"
    __table_args__ = (
        Index("subscriptions_listed", "tenant", "id"),
        Index("subscriptions_due", "due_at", postgresql_where=text("disabled_reason IS NULL")),
    )

    id: Mapped[str] = mapped_column(Text(collation="C"), primary_key=True)
    tenant: Mapped[str]
    outbox_key: Mapped[str] = mapped_column(Text(collation="C"))
    url: Mapped[str]
    secret: Mapped[str] = mapped_column(AnyText)
    description: Mapped[str | None] = mapped_column(AnyText)
    event_types: Mapped[list[str]] = mapped_column(ARRAY(Text))
    task_ids: Mapped[list[str] | None] = mapped_column(ARRAY(Text))
    created_at: Mapped[datetime]
    disabled_reason: Mapped[str | None]
    #: Everything up to this seq of the outbox is dealt with.
    cursor: Mapped[int] = mapped_column(BigInteger)
    #: How often the next event has been tried, and when it may be tried again.
    attempts: Mapped[int] = mapped_column(default=0)
    due_at: Mapped[datetime]
    #: The worker that is delivering. The claim lasts no longer than its lease.
    worker_id: Mapped[str | None]


class Delivery(Model):
    __tablename__ = "deliveries"
    __table_args__ = (
        Index("deliveries_listed", "subscription_id", "id"),
        Index("deliveries_by_age", "attempted_at"),
    )

    id: Mapped[str] = mapped_column(Text(collation="C"), primary_key=True)
    subscription_id: Mapped[str] = mapped_column(Text(collation="C"))
    event_id: Mapped[str]
    event_type: Mapped[str]
    attempt: Mapped[int]
    #: delivered, retrying or failed.
    status: Mapped[str]
    response_status: Mapped[int | None]
    error: Mapped[str | None] = mapped_column(AnyText)
    attempted_at: Mapped[datetime]
