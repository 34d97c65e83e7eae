"""The types of an agent: a generator that is given a `Run`, and yields text and events."""

import inspect
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple

from arbiter.concurrency.primitives import new_flag
from arbiter.errors import AgentFailed, SetupError
from arbiter.formats.output import Event

AGENT_NAME = "^[A-Za-z0-9][A-Za-z0-9._:-]{0,99}$"


Item = str | Event | None


@dataclass(frozen=True)
class ToolResult:
    """What became of a tool call, as `Run.tool` returns it.

    :param output: What the tool returned, or None.
    :param error: Why it failed or is in doubt, or None.
    :param denied: Whether its approval was refused.
    :param message: The `tool` message that tells an OpenAI-compatible model of this.
    """

    output: Any
    error: str | None
    denied: bool
    message: dict[str, Any]


class Controls(NamedTuple):
    """How a `Run` reaches its attempt. Only a durable agent's has steps and tools."""

    emit: Callable[[Item], None]
    steps: Any = None
    tools: Any = None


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
    _controls: Controls | None = field(default=None, repr=False, kw_only=True)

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

    @property
    def step_id(self) -> str:
        """Inside a step, its idempotency key: the same in each attempt, and unlike any other's."""
        if (key := self._durable("step_id").steps.step_id) is None:
            raise SetupError("run.step_id exists only inside a step")
        return str(key)

    def emit(self, item: Item) -> None:
        """Send output as `yield` does, from a callback or a tool. It is never awaited.

        :param item: A string or an `Event`.
        """
        if self._controls is None:
            raise SetupError("this Run was made by hand; start the agent inside capture()")
        self._controls.emit(item)

    def step(
        self,
        name: str,
        function: Callable[..., Any],
        *args: Any,
        once: bool = False,
        session: Any = None,
    ) -> Any:
        """Call a function and store its result, or return the result of an earlier attempt.

        An async agent awaits this. Without `once` or `session`, the function runs at least once.

        :param name: The step's name. It may recur, as in a loop.
        :param function: It returns JSON of up to 4 MiB. A generator's items go to the readers, and
            its result is what it returns, or else its text.
        :param args: The function's arguments.
        :param once: Run it at most once, for an outside effect. A cancel does not interrupt it.
        :param session: A SQLAlchemy session to commit with the result, so that the step's rows are
            written exactly once. The function must not commit.
        :return: The result, decoded from JSON.
        :raises StepFailed: If the function has raised, or its result cannot be stored.
        :raises StepInDoubt: If it has `once`, and its worker died inside it.
        :raises SetupError: If the agent is not durable, or this is inside a step.
        """
        steps = self._durable("step").steps
        return steps.run(steps.step(name, function, args, once, session))

    def ask(self, name: str, data: Any = None, timeout: timedelta | float | None = None) -> Any:
        """Pause until `Arbiter.answer` answers, holding no worker. An async agent awaits this.

        :param name: The question's name, which a run may use once.
        :param data: Any JSON of up to 1 MiB, for whoever answers.
        :param timeout: How long to wait, as a timedelta or in seconds. None waits for ever.
        :return: The answer's value.
        :raises Unanswered: After the timeout.
        :raises SetupError: If the agent is not durable, this is inside a step, or the name is used.
        """
        steps = self._durable("ask").steps
        return steps.run(steps.ask(name, data, timeout))

    def tool(
        self,
        name: str,
        function: Callable[..., Any] | None,
        arguments: Mapping[str, Any] | str,
        id: str | None = None,
        approval: bool = False,
        once: bool | None = None,
        session: Any = None,
    ) -> Any:
        """Make a whole tool call: its events, any approval, and a step. An async agent awaits this.

        :param name: The tool's name.
        :param function: It is called with the arguments as keywords. With None, the page runs it.
        :param arguments: A JSON object, or its text as a model gives it.
        :param id: The call's id. The default is the same in each attempt.
        :param approval: Whether to pause for a decision first.
        :param once: As for `step`. By default it is `approval`.
        :param session: As for `step`.
        :return: A `ToolResult`. A tool that fails raises nothing.
        :raises SetupError: If the agent is not durable, or this is inside a step.
        """
        _, steps, tools = self._durable("tool")
        once = approval if once is None else once
        return steps.run(tools.call(name, function, arguments, id, approval, once, session))

    def _durable(self, what: str) -> Controls:
        if not (self._controls and self._controls.steps):
            raise SetupError(f"run.{what} needs an agent that is registered with durable=True")
        return self._controls


@dataclass(frozen=True)
class Finished:
    """A built-in agent's return value, which adds members to the `done` event. Not public."""

    members: Mapping[str, Any]


class PrivateFailure(AgentFailed):
    """A built-in agent's failure, whose message is the run's error but is kept from a chat's user.

    It may quote a provider, a program's stderr or the server's configuration.
    """


AgentFunction = Callable[[Run], Iterable[Item] | AsyncIterable[Item] | Awaitable[str | None] | None]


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
    #: Whether it is called again from its top after a crash or a pause, and replays its steps.
    durable: bool = False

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
