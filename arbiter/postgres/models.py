"""What every declared table is built on."""

from datetime import datetime
from typing import ClassVar

from sqlalchemy import DateTime, Dialect, MetaData, Text, TypeDecorator
from sqlalchemy.orm import DeclarativeBase

from arbiter.formats import jsontext

metadata = MetaData(schema="arbiter")


class Model(DeclarativeBase):
    """The base of the rows that people manage. It shares nothing with a host's models."""

    metadata = metadata
    type_annotation_map: ClassVar = {str: Text, datetime: DateTime(timezone=True)}


class AnyText(TypeDecorator[str]):
    """Users' text, kept as a JSON string, since Postgres refuses NUL and lone surrogates."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return None if value is None else jsontext.dumps(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        return None if value is None else str(jsontext.loads(value))
