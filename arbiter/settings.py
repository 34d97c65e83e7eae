"""Every setting: read from the app's config, else from the environment, and checked at start."""

import os
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from arbiter.errors import SetupError
from arbiter.formats.checks import EVENT_TYPE

TENANT = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:@-]{0,99}\Z")
_ORIGIN = re.compile(r"\*\Z|[a-z][a-z0-9+.-]*://[A-Za-z0-9._:\[\]-]+\Z")


@dataclass(frozen=True)
class Settings:
    """Arbiter's validated settings. Each field holds the `ARBITER_*` setting of the same name."""

    #: The URL of Arbiter's database, from ARBITER_DATABASE_URL or else DATABASE_URL.
    database_url: str | None = None
    listen_url: str | None = None
    replica_url: str | None = None
    password_command: tuple[str, ...] = ()
    max_connections: int = 12
    data_dir: Path | None = None
    agents: Path | None = None
    max_agent_runs: int = 200
    run_agents: bool = True
    heartbeat_seconds: float = 30
    cycle_seconds: float = 300
    lease_seconds: float = 10
    task_replay_hours: float = 72
    retention_days: float | None = None
    cors_origins: frozenset[str] = frozenset()
    public_tenant: str | None = None
    session_event_types: frozenset[str] = frozenset()
    webhook_allow_private: bool = False
    webhook_backoff_seconds: float = 10

    @classmethod
    def load(cls, config: Mapping[str, Any] | None = None) -> "Settings":
        """Read the settings from `config`, else the environment. Raise SetupError for a bad one."""
        values = {}
        for name, parse in PARSERS.items():
            # With a database of our own, DATABASE_URL is the host's, and may be of any kind.
            overruled = name == "DATABASE_URL" and given(config, "ARBITER_DATABASE_URL")
            if overruled or not (text := given(config, name)):
                continue
            try:
                values[name.removeprefix("ARBITER_").lower()] = parse(text)
            except ValueError as error:
                raise SetupError(f"{name} {error}") from None
        return cls(**values)


def given(config: Mapping[str, Any] | None, name: str) -> str:
    """Return a setting's raw text from `config`, else the environment, or "" if it is unset."""
    value = (config or {}).get(name, os.environ.get(name))
    if isinstance(value, list | tuple | set | frozenset):
        value = ",".join(map(str, value))
    return "" if value is None else str(value).strip()


def _url(text: str) -> str:
    # The value stays out of the message: it may hold a password.
    if not re.match(r"postgres(ql)?(\+\w+)?://", text):
        raise ValueError("must be a Postgres URL, like postgresql://user:password@host/database")
    return text


def _command(text: str) -> tuple[str, ...]:
    try:
        return tuple(shlex.split(text))
    except ValueError:
        raise ValueError("has a quote that is not closed") from None


def _path(text: str) -> Path:
    return Path(text).expanduser().absolute()


def _number(least: float, most: float, kind: type = float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if least <= (number := kind(text)) <= most:
                return number
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise ValueError(f"must be {noun} from {least:g} to {most:g}, not {text!r}")

    return parse


def _flag(text: str) -> bool:
    if text.lower() not in {"true", "1", "yes", "on", "false", "0", "no", "off"}:
        raise ValueError(f"must be true or false, not {text!r}")
    return text.lower() in {"true", "1", "yes", "on"}


def _one(pattern: re.Pattern[str], what: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if not pattern.match(text):
            raise ValueError(f"holds {text!r}, which is not {what}")
        return text

    return parse


def _several(parse: Callable[[str], str]) -> Callable[[str], frozenset[str]]:
    return lambda text: frozenset(parse(word) for word in text.replace(",", " ").split())


PARSERS: dict[str, Callable[[str], Any]] = {
    "DATABASE_URL": _url,
    "ARBITER_DATABASE_URL": _url,
    "ARBITER_LISTEN_URL": _url,
    "ARBITER_REPLICA_URL": _url,
    "ARBITER_PASSWORD_COMMAND": _command,
    "ARBITER_MAX_CONNECTIONS": _number(4, 1000, int),
    "ARBITER_DATA_DIR": _path,
    "ARBITER_AGENTS": _path,
    "ARBITER_MAX_AGENT_RUNS": _number(0, 100_000, int),
    "ARBITER_RUN_AGENTS": _flag,
    "ARBITER_HEARTBEAT_SECONDS": _number(0.05, 3600),
    "ARBITER_CYCLE_SECONDS": _number(0.1, 86_400),
    "ARBITER_LEASE_SECONDS": _number(1, 3600),
    "ARBITER_TASK_REPLAY_HOURS": _number(0.00001, 100_000),
    "ARBITER_RETENTION_DAYS": _number(0.000001, 100_000),
    "ARBITER_CORS_ORIGINS": _several(_one(_ORIGIN, "an origin like https://app.example.com")),
    "ARBITER_PUBLIC_TENANT": _one(TENANT, "a tenant's name"),
    "ARBITER_SESSION_EVENT_TYPES": _several(_one(EVENT_TYPE, "an event type")),
    "ARBITER_WEBHOOK_ALLOW_PRIVATE": _flag,
    "ARBITER_WEBHOOK_BACKOFF_SECONDS": _number(0.001, 3600),
}


def shipped(folder: str) -> Path:
    """Find a folder that ships with the package: beside it in a checkout, inside it in a wheel."""
    package = Path(__file__).parent
    return package / folder if (package / folder).is_dir() else package.parent / folder
