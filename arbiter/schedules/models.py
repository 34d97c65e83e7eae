"""The tables of schedules and of their firings."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from sqlalchemy import BigInteger, Identity, Index, text
from sqlalchemy.orm import Mapped, mapped_column

from arbiter.postgres.models import AnyText, Model
from arbiter.schedules.cron import next_by_cron


class ScheduledTask(Model):
    """A schedule: an agent and a message to run once, at an interval, or by a cron rule."""

    __tablename__ = "scheduled_tasks"
    __table_args__ = (
        Index("scheduled_tasks_listed", "tenant", "id"),
        Index(
            "scheduled_tasks_due",
            "next_fire_at",
            postgresql_where=text("status = 'active' AND NOT running"),
        ),
    )

    id: Mapped[int] = mapped_column(BigInteger, Identity(), primary_key=True)
    tenant: Mapped[str]
    agent_id: Mapped[str]
    message: Mapped[str] = mapped_column(AnyText)
    phrase: Mapped[str] = mapped_column(AnyText)
    timezone: Mapped[str]
    #: How the phrase was read. A schedule that an older release made has None.
    normalized: Mapped[str | None]
    interval_seconds: Mapped[int | None] = mapped_column(BigInteger)
    cron: Mapped[str | None]
    #: The schedule's state: active, paused or completed.
    status: Mapped[str] = mapped_column(default="active")
    next_fire_at: Mapped[datetime | None]
    #: Whether the schedule's last run is still going. It does not fire again until that ends.
    running: Mapped[bool] = mapped_column(default=False)
    run_count: Mapped[int] = mapped_column(BigInteger, default=0)
    last_run_at: Mapped[datetime | None]
    last_run_id: Mapped[int | None] = mapped_column(BigInteger)

    @property
    def recurs(self) -> bool:
        return bool(self.cron or self.interval_seconds)

    def next_after(self, now: datetime) -> datetime | None:
        """Return the first firing after `now`, or None for a one-off. Missed ones are skipped."""
        if self.cron:
            return next_by_cron(self.cron, ZoneInfo(self.timezone), now)
        if self.interval_seconds and self.next_fire_at:
            interval = timedelta(seconds=self.interval_seconds)
            return self.next_fire_at + interval * ((now - self.next_fire_at) // interval + 1)
        return None


class ScheduledRun(Model):
    """One firing of a schedule. It outlives the schedule, so a client can still catch up on it."""

    __tablename__ = "scheduled_runs"
    __table_args__ = (
        Index("scheduled_runs_listed", "tenant", "id"),
        Index("scheduled_runs_of_task", "task_id", "id"),
        Index("scheduled_runs_by_age", "completed_at"),
        # Built by `arbiter.postgres.indexes`.
        Index("scheduled_runs_by_change", "tenant", text("coalesce(completed_at, started_at)")),
    )

    id: Mapped[int] = mapped_column(BigInteger, Identity(), primary_key=True)
    tenant: Mapped[str]
    task_id: Mapped[int] = mapped_column(BigInteger)
    agent_id: Mapped[str]
    request_id: Mapped[str] = mapped_column(unique=True)
    #: The firing's state: running, succeeded or failed.
    status: Mapped[str] = mapped_column(default="running")
    started_at: Mapped[datetime]
    completed_at: Mapped[datetime | None]
    result_summary: Mapped[str] = mapped_column(AnyText, default="")
    error_message: Mapped[str] = mapped_column(AnyText, default="")
