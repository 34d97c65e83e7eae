"""The tables of webhook subscriptions and of their delivery attempts. Ids sort by age."""

from datetime import datetime

from sqlalchemy import ARRAY, BigInteger, Index, Text, text
from sqlalchemy.orm import Mapped, mapped_column

from arbiter.postgres.models import AnyText, Model


class Subscription(Model):
    """A URL that a tenant's task events are posted to, and how far delivery has come."""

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
    #: The outbox seq up to which every event has been delivered, given up on or filtered out.
    cursor: Mapped[int] = mapped_column(BigInteger)
    #: How many attempts to deliver the next event have failed.
    attempts: Mapped[int] = mapped_column(default=0)
    #: The earliest time of the next delivery attempt.
    due_at: Mapped[datetime]
    #: The worker that has claimed the subscription. The claim lapses with the worker's lease.
    worker_id: Mapped[str | None]


class Delivery(Model):
    """The record of one attempt to post one event to a subscription's URL."""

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
    #: The attempt's outcome: delivered, retrying or failed.
    status: Mapped[str]
    response_status: Mapped[int | None]
    error: Mapped[str | None] = mapped_column(AnyText)
    attempted_at: Mapped[datetime]
