"""Lists what programs may rely on, in whichever `arbiter` Python finds.

`python -m tests.released.record` runs this on the release, to write `interface.json`.
"""

import dataclasses
import enum
import importlib
import inspect
import json

import click

import arbiter
from arbiter.cli import main
from arbiter.settings import PARSERS, Settings

MODULES = (
    "arbiter",
    "arbiter.client",
    "arbiter.errors",
    "arbiter.server.config",
    "arbiter.server.hooks",
    "arbiter.server.worker",
    "arbiter.testing",
)
REQUIRED = "(required)"


def _shown(default):
    return repr(sorted(default) if isinstance(default, frozenset) else default)


def _arguments(function):
    """Each argument's default, and its position if it may be passed by position."""
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        gathers = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        found[str(each).partition(":")[0] if gathers else each.name] = {
            "default": REQUIRED
            if each.default is each.empty and not gathers
            else _shown(each.default),
            "position": position if each.kind is each.POSITIONAL_OR_KEYWORD else None,
        }
    return found


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("arbiter")


def _class(name, kind):
    yield name, {}
    for base in kind.__mro__[1:-1]:
        if not _is_ours(base) or base.__module__ == "arbiter.errors":
            yield f"{name} is a {base.__name__}", {}
    if issubclass(kind, enum.Enum):
        yield from ((f"{name}.{member.name} = {member.value}", {}) for member in kind)
        return
    if _is_ours(kind.__init__) or (_is_ours(kind) and hasattr(kind, "_fields")):
        yield f"{name}()", _arguments(kind)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    yield from ((f"{name}.{field.name}", {}) for field in fields)
    for member in {each for base in kind.__mro__ if _is_ours(base) for each in vars(base)}:
        if not member.startswith("_") or member in ("__enter__", "__exit__"):
            value = getattr(kind, member)
            yield f"{name}.{member}", _arguments(value) if inspect.isfunction(value) else {}


def names():
    for module in map(importlib.import_module, MODULES):
        own = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__ and name[0] != "_"
        ]
        for name in getattr(module, "__all__", own):
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from _class(name, value)
            else:
                yield name, _arguments(value) if callable(value) else {}


def _input(schema, required):
    return {"default": REQUIRED if required else _shown(schema.get("default")), "position": None}


def routes(app):
    """Each route with its parameters and the fields of its body, and the fields of each schema."""
    document = app.test_client().get("/openapi.json").json
    schemas = document["components"]["schemas"]

    def fields(schema):
        schema = schemas[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
        for name, field in schema.get("properties", {}).items():
            yield name, _input(field, name in schema.get("required", ()))
        for choice in schema.get("anyOf", ()):
            yield from fields(choice)

    def json_fields(part):
        return dict(fields(part.get("content", {}).get("application/json", {}).get("schema", {})))

    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            inputs = {
                f"{each['in']}.{each['name']}": _input(each["schema"], each.get("required"))
                for each in operation["parameters"]
            }
            body = json_fields(operation.get("requestBody", {}))
            yield route, inputs | {f"body.{name}": field for name, field in body.items()}
            if needs := operation.get("description"):
                yield f"{route}: {needs}", {}
            for status, answer in operation["responses"].items():
                if status.startswith("2"):
                    yield f"{route} answers {status}", {}
                    yield from ((f"{route} answers .{name}", {}) for name in json_fields(answer))
    for name, schema in schemas.items():
        yield from ((f"schema {name}.{field}", {}) for field, _ in fields(schema))
    yield from ((f"endpoint {rule.endpoint}", {}) for rule in app.url_map.iter_rules())


def commands(name, command):
    flags, position = {}, 0
    for each in command.params:
        by_position = isinstance(each, click.Argument)
        default = REQUIRED if each.required else _shown(each.to_info_dict()["default"])
        for flag in each.opts:
            flags[flag] = {"default": default, "position": position if by_position else None}
        position += by_position
    yield name, flags
    for word in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from commands(f"{name} {word}", command.get_command(None, word))


def settings():
    for name in PARSERS:
        default = getattr(Settings(), name.removeprefix("ARBITER_").lower())
        yield f"setting {name} = {_shown(default)}", {}


def interface():
    app = arbiter.create_app({"DATABASE_URL": "postgresql://unused"})
    parts = (
        names(),
        routes(app),
        commands("arbiter", main),
        commands("flask arbiter", app.cli.commands["arbiter"]),
        settings(),
    )
    return {name: arguments for part in parts for name, arguments in part}


def breaks(released, today):
    """Each way in which a program written for `released` would fail on `today`."""
    for name, arguments in released.items():
        if name not in today:
            yield f"{name} is gone"
            continue
        for argument, was in arguments.items():
            if (now := today[name].get(argument)) is None:
                yield f"{name} has lost {argument}"
            elif was["position"] not in (None, now["position"]):
                yield f"{name} has moved {argument}"
            elif was["default"] not in (REQUIRED, now["default"]):
                yield f"{name} has changed the default of {argument}"
        for argument in today[name].keys() - arguments.keys():
            if today[name][argument]["default"] == REQUIRED:
                yield f"{name} now requires {argument}"


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(rest)}" for name, rest in interface().items())
    print("{\n" + ",\n".join(sorted(lines)) + "\n}")
