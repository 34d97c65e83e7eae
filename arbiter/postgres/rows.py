"""Finding and listing ORM rows that people manage, such as schedules and webhooks."""

import re
from typing import Any, TypeVar

from sqlalchemy import Select, select
from sqlalchemy.orm import InstrumentedAttribute

from arbiter.errors import NotFound
from arbiter.postgres.database import Database, Transaction
from arbiter.postgres.models import Model

Row = TypeVar("Row", bound=Model)


def find_row(
    tx: Transaction, model: type[Row], tenant: str, row_id: int | str, lock: bool = False
) -> Row:
    """Load a tenant's ORM row by id. Raise NotFound if it is missing or another tenant's.

    An id that no row could have raises NotFound too.
    """
    wanted = select(model).filter_by(id=row_id, tenant=tenant)
    possible = row_id < 2**63 if isinstance(row_id, int) else re.fullmatch(r"\w+", row_id)
    if possible and (row := tx.orm.scalar(wanted.with_for_update() if lock else wanted)):
        return row
    raise NotFound(f"{model.__tablename__.removesuffix('s').replace('_', ' ')} not found")


def select_group(column: InstrumentedAttribute[Any], value: object) -> "Select[Any]":
    """Select the rows whose `column` has a value, for `list_rows` to order by their ids.

    Given `=`, the planner may walk the whole table by id and discard the other groups' rows. Given
    a range, only the index on the column and the id has the order.
    """
    return select(column.class_).where(column.between(value, value)).order_by(column.desc())


def list_rows(
    db: Database, wanted: "Select[Any]", order: InstrumentedAttribute[Any], before: Any, limit: int
) -> tuple[list[Any], bool]:
    """Load one page of ORM rows, newest first, and say whether more follow."""
    if before is not None:
        wanted = wanted.where(order < before)
    with db.transaction() as tx:
        rows = list(tx.orm.scalars(wanted.order_by(order.desc()).limit(limit + 1)))
    return rows[:limit], len(rows) > limit
