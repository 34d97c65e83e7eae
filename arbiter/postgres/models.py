"""The SQLAlchemy metadata, base class and column types that Arbiter's tables share."""

from datetime import datetime
from typing import ClassVar

from sqlalchemy import DateTime, Dialect, MetaData, Text, TypeDecorator
from sqlalchemy.orm import DeclarativeBase

from arbiter.formats import jsontext

metadata = MetaData(schema="arbiter")


class Model(DeclarativeBase):
    """The ORM base class for rows that people manage, such as keys. It is apart from the host's."""

    metadata = metadata
    type_annotation_map: ClassVar = {str: Text, datetime: DateTime(timezone=True)}


class AnyText(TypeDecorator[str]):
    """A column type that stores any text as a JSON string, even NUL and lone surrogates.

    Postgres refuses those characters in a plain text column.
    """

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return None if value is None else jsontext.dumps(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        return None if value is None else str(jsontext.loads(value))
