"""An agent is a generator: it is given a run, and yields text and events."""

import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from arbiter import concurrency
from arbiter.output import Event

AGENT_NAME = "^[A-Za-z0-9][A-Za-z0-9._:-]{0,99}$"


@dataclass(frozen=True)
class Run:
    """What an agent is asked to do."""

    message: str
    request_id: str
    tenant: str
    #: Set once nothing more that the agent yields will be stored.
    cancelled: threading.Event = field(default_factory=concurrency.new_event, repr=False)


@dataclass(frozen=True)
class Finished:
    """What a built-in agent returns to add members to its run's `done`. It is not public."""

    members: Mapping[str, Any]


AgentFunction = Callable[[Run], Iterable[str | Event]]


@dataclass(frozen=True)
class Agent:
    function: AgentFunction
    #: Who may run it. None is every tenant.
    tenants: frozenset[str] | None = None
