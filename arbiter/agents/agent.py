"""An agent is a generator: it is given a run, and yields text and events."""

import inspect
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from arbiter.concurrency.primitives import new_flag
from arbiter.formats.output import Event

AGENT_NAME = "^[A-Za-z0-9][A-Za-z0-9._:-]{0,99}$"


@dataclass(frozen=True)
class Run:
    """What an agent is asked to do."""

    #: The text of the conversation's last user message.
    message: str
    request_id: str
    tenant: str
    #: Set once nothing more that the agent yields will be stored. `if` can test it too.
    cancelled: threading.Event = field(default_factory=new_flag, repr=False)
    #: The conversation, as `{"role", "content"}`.
    messages: list[dict[str, Any]] = field(default_factory=list)
    #: Whatever JSON the run was started with.
    data: Any = None
    #: Counts from 1. A resumable agent is called again if its worker leaves or dies.
    attempt: int = 1
    #: What the earlier attempts have stored, and readers may have seen: text, and other events.
    text: str = ""
    events: list[Event] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.messages:
            object.__setattr__(self, "messages", [{"role": "user", "content": self.message}])


@dataclass(frozen=True)
class Finished:
    """What a built-in agent returns to add members to its run's `done`. It is not public."""

    members: Mapping[str, Any]


Item = str | Event | None
AgentFunction = Callable[[Run], Iterable[Item] | AsyncIterable[Item] | Awaitable[str | None]]


@dataclass(frozen=True)
class Agent:
    function: AgentFunction
    #: Who may run it. None is every tenant.
    tenants: frozenset[str] | None = None
    resumable: bool = False
    #: Whether it gets a real thread, also under gevent.
    thread: bool = False

    @cached_property
    def is_async(self) -> bool:
        """A decorator may only pass on what it wraps. One that yields or awaits decides itself."""
        inner = inspect.unwrap(
            self.function, stop=lambda f: _is_async(f) or inspect.isgeneratorfunction(f)
        )
        return _is_async(inner) or _is_async(type(inner).__call__)

    def allows(self, tenant: str) -> bool:
        return self.tenants is None or tenant in self.tenants


def _is_async(function: object) -> bool:
    return inspect.isasyncgenfunction(function) or inspect.iscoroutinefunction(function)
