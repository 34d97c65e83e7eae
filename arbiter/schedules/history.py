"""Listing a tenant's firings, newest first."""

from datetime import datetime

from sqlalchemy import func, select

from arbiter.postgres.database import Database
from arbiter.postgres.rows import list_rows, select_group
from arbiter.schedules.models import ScheduledRun

#: If fewer firings than this have changed since a time, they are looked up by that time.
FEW_CHANGES = 1000

_CHANGED_AT = func.coalesce(ScheduledRun.completed_at, ScheduledRun.started_at)


def list_firings(
    db: Database,
    tenant: str,
    task_id: int | None,
    since: datetime | None,
    before: int | None,
    limit: int,
) -> tuple[list[ScheduledRun], bool]:
    """List one page of firings, and say whether more follow.

    With `task_id` they are one schedule's. With `since` they started or ended then or later.
    """
    wanted = select_group(ScheduledRun.tenant, tenant)
    with db.transaction() as tx:
        if task_id is not None:
            wanted = select_group(ScheduledRun.task_id, task_id)
            # All of a schedule's firings have its tenant, so one of them answers for the rest.
            if not (one := tx.orm.scalar(wanted.limit(1))) or one.tenant != tenant:
                return [], False
        if since is not None:
            wanted = wanted.where(since <= _CHANGED_AT)
            changed = select(ScheduledRun.id).filter_by(tenant=tenant).where(since <= _CHANGED_AT)
            ids = tx.orm.scalars(changed.order_by(_CHANGED_AT).limit(FEW_CHANGES)).all()
            if not ids:
                return [], False
            if len(ids) < FEW_CHANGES:  # Or a page that is not full would read all older firings.
                wanted = wanted.where(ScheduledRun.id >= min(ids))
    return list_rows(db, wanted, ScheduledRun.id, before, limit)
