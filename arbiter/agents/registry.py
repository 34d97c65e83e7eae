"""Finding an agent by name among Python's, the TOML file's and the built-in ones."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from marshmallow import Schema, ValidationError, fields, validate

from arbiter.agents.agent import AGENT_NAME, Agent
from arbiter.agents.command import Command
from arbiter.agents.echo import echo
from arbiter.agents.openai import OpenAI
from arbiter.errors import Invalid, NotFound, SetupError
from arbiter.formats import decoding

BUILT_IN = {"echo": Agent(echo), "index": Agent(echo)}

_POSITIVE = validate.Range(min=0, min_inclusive=False)


class _AgentTable(Schema):
    """The keys that every `[agents.NAME]` table of the TOML file may have."""

    kind = fields.String()
    tenants = fields.List(fields.String())
    timeout_seconds = fields.Float(validate=_POSITIVE)


class _CommandTable(_AgentTable):
    """The TOML table of an agent whose kind is `command`."""

    argv = fields.List(fields.String(), required=True, validate=validate.Length(min=1))
    cwd = fields.String()
    env = fields.List(fields.String())
    # A command has the server's rights, so no other tenant gets it by default.
    tenants = fields.List(fields.String(), load_default=["default"])


def _check_headers(headers: Mapping[str, Any]) -> None:
    for header, variable in headers.items():
        if not re.fullmatch(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", header):
            raise ValidationError(f"{header!r} is not the name of a header.")
        # The value is not quoted: it may be the secret itself, put here by mistake.
        if not (isinstance(variable, str) and variable.isidentifier()):
            raise ValidationError(f"{header} must be the name of an environment variable.")


def _check_options(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name in ("model", "messages", "stream"):
            raise ValidationError(f"{name} is set by the agent.")
        if name == "n" and value != 1:
            raise ValidationError("n must be 1, since a run is one answer.")
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise ValidationError(f"{name} holds a date, inf or nan, which JSON lacks.") from None


class _OpenAITable(_AgentTable):
    """The TOML table of an agent whose kind is `openai`."""

    base_url = fields.Url(required=True, schemes={"http", "https"}, require_tld=False)
    model = fields.String(required=True)
    resumable = fields.Boolean()
    durable = fields.Boolean()
    api_key_env = fields.String()
    system = fields.String()
    headers_env = fields.Dict(validate=_check_headers)
    options = fields.Dict(validate=_check_options)


_KINDS: dict[str, tuple[type[Schema], Any]] = {
    "command": (_CommandTable, Command),
    "openai": (_OpenAITable, OpenAI),
}


def find_agent(agents: Mapping[str, Agent], name: str, tenant: str) -> Agent:
    """Return the named agent. Raises NotFound if there is none, or `tenant` may not run it."""
    agent = agents.get(name)
    if agent is None or not agent.allows(tenant):
        raise NotFound(f"agent {name!r} not found")
    return agent


def check_agent_name(name: str) -> str:
    if not re.fullmatch(AGENT_NAME, name):
        raise Invalid(f"agent {name!r}", "a name is 1 to 100 letters, digits or . _ : -")
    return name


def load_agents(path: Path | None) -> dict[str, Agent]:
    """Load the agents of the TOML file at `path`. Raises SetupError if the file is faulty."""
    if path is None:
        return {}
    try:
        raw = path.read_bytes()
        encoding = decoding.encoding_of(raw, decoding.unmarked_utf16(raw))
        text = decoding.decode(raw, encoding, "the file", "save it as UTF-8")
        document = tomllib.loads(re.sub(r"\r\n?", "\n", text))
        tables = document.pop("agents", {})
        if document or not isinstance(tables, dict):
            raise Invalid(next(iter(document), "agents"), "expected tables like [agents.NAME]")
        return {check_agent_name(name): _agent(name, table, path) for name, table in tables.items()}
    except OSError as error:
        raise SetupError(f"ARBITER_AGENTS: cannot read {path}: {error.strerror}") from None
    except (Invalid, tomllib.TOMLDecodeError) as error:
        raise SetupError(f"ARBITER_AGENTS: {path}: {error}") from None


def _agent(name: str, table: Any, path: Path) -> Agent:
    kind = table.get("kind") if isinstance(table, dict) else None
    if not isinstance(kind, str) or kind not in _KINDS:
        raise Invalid(f"agents.{name}.kind", f"must be one of: {', '.join(_KINDS)}")
    schema, build = _KINDS[kind]
    try:
        options = schema().load(table)
    except ValidationError as error:
        field, problems = next(iter(error.messages_dict.items()))
        problem = problems[0] if isinstance(problems, list) else "Must be a list of strings."
        raise Invalid(f"agents.{name}.{field}", problem) from None
    del options["kind"]
    tenants, resumable = options.pop("tenants", None), options.pop("resumable", False)
    if (durable := options.pop("durable", False)) and resumable:
        raise Invalid(f"agents.{name}.durable", "cannot be set together with resumable")
    if "cwd" in options:
        options["cwd"] = str(path.parent / options["cwd"])
    allowed = None if tenants is None else frozenset(tenants)
    return Agent(build(**options), allowed, resumable, durable=durable)
