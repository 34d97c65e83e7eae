"""The types of an agent: a generator that is given a `Run`, and yields text and events."""

import inspect
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from arbiter.concurrency.primitives import new_flag
from arbiter.errors import AgentFailed
from arbiter.formats.output import Event

AGENT_NAME = "^[A-Za-z0-9][A-Za-z0-9._:-]{0,99}$"


@dataclass(frozen=True)
class Run:
    """The input that an agent is called with: its conversation, data and cancellation flag.

    :param message: The text of the conversation's last user message.
    :param request_id: The run's id, as `Arbiter.start` returns it.
    :param tenant: The tenant that the run belongs to.
    :param cancelled: A flag that is set once nothing more that the agent yields will be stored.
        `if run.cancelled:` tests it too.
    :param messages: The whole conversation, each message as `{"role", "content"}`. By default it
        holds only `message`.
    :param data: The JSON value that the run was started with, or None.
    :param attempt: The number of this attempt, counted from 1. A resumable agent is called again if
        its worker leaves or dies.
    :param text: The text that earlier attempts stored, and that readers may have seen.
    :param events: The events other than text that earlier attempts stored.
    """

    message: str
    request_id: str
    tenant: str
    cancelled: threading.Event = field(default_factory=new_flag, repr=False)
    messages: list[dict[str, Any]] = field(default_factory=list)
    data: Any = None
    attempt: int = 1
    text: str = ""
    events: list[Event] = field(default_factory=list)
    _make_history: Callable[[], list[Any]] | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not self.messages:
            object.__setattr__(self, "messages", [{"role": "user", "content": self.message}])

    @cached_property
    def history(self) -> list[dict[str, Any]]:
        """The conversation as OpenAI's chat completions take it.

        In a chat it has the pictures, tool calls and results, in a form that strict models accept.
        For any other run it is a copy of `messages`.
        """
        return self._make_history() if self._make_history else list(self.messages)


@dataclass(frozen=True)
class Finished:
    """A built-in agent's return value, which adds members to the `done` event. Not public."""

    members: Mapping[str, Any]


class PrivateFailure(AgentFailed):
    """A built-in agent's failure, whose message is the run's error but is kept from a chat's user.

    It may quote a provider, a program's stderr or the server's configuration.
    """


Item = str | Event | None
AgentFunction = Callable[[Run], Iterable[Item] | AsyncIterable[Item] | Awaitable[str | None]]


@dataclass(frozen=True)
class Agent:
    """A registered agent: its function, and the options for running it."""

    function: AgentFunction
    #: The tenants that may run the agent. None allows every tenant.
    tenants: frozenset[str] | None = None
    #: Whether the agent is called again when its worker leaves or dies in mid-run.
    resumable: bool = False
    #: Whether the agent runs on a real thread, even under gevent.
    thread: bool = False

    @cached_property
    def is_async(self) -> bool:
        """Whether the agent is a coroutine or an async generator, and so runs on the asyncio loop.

        Decorators are unwrapped, down to the first function that is itself async or a generator.
        """
        inner = inspect.unwrap(
            self.function, stop=lambda f: _is_async(f) or inspect.isgeneratorfunction(f)
        )
        return _is_async(inner) or _is_async(type(inner).__call__)

    def allows(self, tenant: str) -> bool:
        return self.tenants is None or tenant in self.tenants


def _is_async(function: object) -> bool:
    return inspect.isasyncgenfunction(function) or inspect.iscoroutinefunction(function)
