"""Decorators that check a view's input against the schema that also documents it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, cast

from flask import request
from marshmallow import EXCLUDE, Schema, ValidationError, fields

from arbiter.errors import Invalid
from arbiter.formats.jsontext import to_check
from arbiter.web.answers import View, contract_of
from arbiter.web.bodies import body_text, json_object
from arbiter.web.current import current_request

_NESTS = (fields.List, fields.Nested)


def path(schema_type: type[Schema]) -> Callable[[View], View]:
    """Decorate a view to validate its URL variables.

    Each variable is a field's `data_key`, and reaches the view under the field's name.
    """
    schema = schema_type(partial=True)
    keys = _keys(schema.fields.items())

    def read(arguments: dict[str, Any]) -> dict[str, Any]:
        return load(schema, {key: arguments.pop(key) for key in keys if key in arguments}, "path")

    return _input("path", schema_type, read)


def query(schema_type: type[Schema]) -> Callable[[View], View]:
    """Decorate a view to validate its query, and pass it as arguments. Unknown keys are ignored."""
    schema = schema_type(unknown=EXCLUDE)
    lists = _keys(item for item in schema.fields.items() if isinstance(item[1], fields.List))
    defaults = None if schema.validate({}) else schema.load({})

    def read(_arguments: dict[str, Any]) -> dict[str, Any]:
        if defaults is not None and not current_request().environ.get("QUERY_STRING"):
            return cast(dict[str, Any], defaults)
        args = request.args
        given = {key: args.getlist(key) if key in lists else args[key] for key in args}
        return load(schema, given, "query")

    def decorate(view: View) -> View:
        contract_of(view).parameters |= _keys(schema.fields.items())
        return _input("query", schema_type, read)(view)

    return decorate


def body(schema_type: type[Schema]) -> Callable[[View], View]:
    """Decorate a view to validate its JSON body, and pass the fields as keyword arguments."""
    schema = schema_type()
    nests = _keys(item for item in schema.fields.items() if isinstance(item[1], _NESTS))

    def read(_arguments: dict[str, Any]) -> dict[str, Any]:
        given = json_object(body_text())
        return load(
            schema, given | {key: to_check(given[key]) for key in nests & given.keys()}, "body"
        )

    return _input("body", schema_type, read)


def reads(
    *schema_types: type[Schema] | list[type[Schema]], plain_text: bool = False
) -> Callable[[View], View]:
    """Declare, for OpenAPI, a body that the view parses by itself. `[Schema]` is an array."""

    def declare(view: View) -> View:
        contract_of(view).inputs["body"] = list(schema_types)
        contract_of(view).reads_text = plain_text
        return view

    return declare


def load(schema: Schema, given: Any, location: str) -> dict[str, Any]:
    """Validate `given` with a schema, and return the result. Raises Invalid at the first fault."""
    try:
        return cast(dict[str, Any], schema.load(given))
    except ValidationError as error:
        problems: Any = error.messages
        while isinstance(problems, dict):
            key, problems = next(iter(problems.items()))
            if key != "_schema":
                location += f"[{key}]" if isinstance(key, int) else f".{key[:100]}"
        raise Invalid(location, problems[0]) from None


@contextmanager
def errors_located_in(place: str) -> Iterator[None]:
    """Prefix the location of an Invalid raised in the block: `schedule` becomes `body.schedule`."""
    try:
        yield
    except Invalid as error:
        raise type(error)(f"{place}.{error.location}", error.problem) from None


def _keys(named_fields: Iterable[tuple[str, "fields.Field[Any]"]]) -> set[str]:
    return {field.data_key or name for name, field in named_fields}


def _input(
    place: str, schema_type: type[Schema], read: Callable[[dict[str, Any]], dict[str, Any]]
) -> Callable[[View], View]:
    def decorate(view: View) -> View:
        contract_of(view).inputs[place] = schema_type

        @wraps(view)
        def checked(**arguments: Any) -> Any:
            found = read(arguments)
            return view(**arguments, **found)

        return cast(View, checked)

    return decorate
