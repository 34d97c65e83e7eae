"""Fields and schemas that several dialects use."""

from typing import Any

from marshmallow import INCLUDE, Schema, ValidationError, fields, validate

from arbiter.formats.jsontext import Verbatim

INT64_MAX = 2**63 - 1
DEFAULT_LEASE_SECONDS = 300


class Pattern(validate.Regexp):
    """A validator that matches the whole string, where `$` alone would allow a final newline."""

    def __call__(self, value: Any) -> Any:
        if not self.regex.fullmatch(value):
            raise ValidationError(f"Must match {self.regex.pattern!s}")
        return value


class Seconds(fields.Float):
    """A float field for a duration, which also takes a number that was kept as Verbatim text."""

    def _deserialize(self, value: Any, *args: Any, **kwargs: Any) -> float:
        plain = value.text if isinstance(value, Verbatim) else value
        return super()._deserialize(plain, *args, **kwargs)


class Strings(fields.List[str]):
    """A field for a list of strings, which stops validating at the first bad item.

    Marshmallow's own list would build a message for each of a million bad items.
    """

    def __init__(self, each: Any = None, **options: Any) -> None:
        super().__init__(fields.String(validate=each), **options)

    def _deserialize(self, value: Any, *args: Any, **kwargs: Any) -> list[str | None]:
        if not isinstance(value, list):
            raise self.make_error("invalid")
        self._validate(value)  # Its length, first.
        for index, item in enumerate(value):
            if type(item) is not str or self.inner.validators:
                try:
                    self.inner.deserialize(item)
                except ValidationError as error:
                    raise ValidationError({index: error.messages}) from None
        return value


def whole(least: int = 0, most: int = INT64_MAX, **options: Any) -> fields.Integer:
    """Return an integer field that allows `least` to `most`, inclusive."""
    return fields.Integer(validate=validate.Range(least, most), **options)


def lease_field() -> Seconds:
    return Seconds(load_default=DEFAULT_LEASE_SECONDS, validate=validate.Range(0.1, 7 * 86_400))


class _Answer(Schema):
    """The base of the response schemas."""

    class Meta:
        unknown = INCLUDE  # A later release may add members.


def object_of(name: str, /, **members: Any) -> type[Schema]:
    """Build a response schema in which every member is required.

    A member is a field, a schema, one of str, int, bool and dict, or a list that holds one.
    """
    return _Answer.from_dict({key: _field(kind) for key, kind in members.items()}, name=name)


def nullable(kind: Any) -> "fields.Field[Any]":
    """Return a member for `object_of` that may also be null."""
    field = _field(kind)
    field.allow_none = True
    return field


def _field(kind: Any) -> "fields.Field[Any]":
    if isinstance(kind, fields.Field):
        return kind
    if isinstance(kind, list):
        return fields.List(_field(kind[0]), required=True)
    if issubclass(kind, Schema):
        return fields.Nested(kind, required=True)
    plain: Any = {str: fields.String, int: fields.Integer, bool: fields.Boolean, dict: fields.Dict}
    field: fields.Field[Any] = plain[kind](required=True)
    return field


class ListQuery(Schema):
    """The query for a page of a list: its size, and the last item of the previous page."""

    limit = whole(1, 200, load_default=100)
    before = fields.String(load_default=None)


class EventIn(Schema):
    """One event, as a producer posts it: a type and any JSON data."""

    type = fields.String(required=True, validate=Pattern("^[A-Za-z0-9_.:-]{1,100}$"))
    data = fields.Raw(required=True, allow_none=True)


Appended = object_of("Appended", first_seq=int, last_seq=int)
