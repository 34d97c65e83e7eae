"""Selecting one group of ORM rows, such as a tenant's, by the index that is made for it."""

from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import InstrumentedAttribute


def select_group(column: InstrumentedAttribute[Any], value: object) -> "Select[Any]":
    """Select the rows whose `column` has a value, for `list_rows` to order by their ids.

    Given `=`, the planner may walk the whole table by id and discard the other groups' rows. Given
    a range, only the index on the column and the id has the order.
    """
    return select(column.class_).where(column.between(value, value)).order_by(column.desc())
