"""Runs a pydantic-ai agent as a durable agent. It needs the `pydantic-ai` extra.

Each model request and each tool call is a step, and each approval is a question. Everything else
is done again in each attempt, muted as any durable agent's output is, until the last stored step.
"""

import copy
import json
from collections import Counter
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pydantic_ai import AgentRunResult, DeferredToolRequests, DeferredToolResults, RunContext
from pydantic_ai import messages as ai
from pydantic_ai.agent import AbstractAgent
from pydantic_ai.capabilities import AbstractCapability, ReinjectSystemPrompt
from pydantic_ai.durable_exec import (
    JSON_CODEC,
    BaseDurabilityCapability,
    DurabilityEngineSpec,
    DurableOperationId,
    EventStreamHandlerId,
    JournalCallableOperationBackend,
    ModelRequestId,
    RoleBasedOperationConfig,
    ToolsetCallToolId,
    conversation_id_from_run_id,
)
from pydantic_ai.exceptions import ModelAPIError, ModelHTTPError, ToolFailed
from pydantic_ai.models import Model
from pydantic_ai.tools import ToolApproved, ToolDefinition, ToolDenied
from pydantic_core import to_jsonable_python

from arbiter.agents.agent import Run
from arbiter.errors import SetupError, StepInDoubt
from arbiter.formats import jsontext
from arbiter.formats.output import Event
from arbiter.runs.checkpoints import APPROVAL, DONE, RESULT, Step
from arbiter.runs.steps import Steps, outcome_of
from arbiter.runs.tools import MAY_HAVE_RUN, ask_about, denial
from arbiter.store.events import NewEvent

__all__ = ["ArbiterDurability", "run_agent"]

T = TypeVar("T")

_bridge: ContextVar["_Bridge | None"] = ContextVar("bridge", default=None)
#: The operations that this code is inside, outermost first. Only the outermost is a step.
_inside: ContextVar[tuple[DurableOperationId, ...]] = ContextVar("inside", default=())
#: How often each attempt has used a name, over all its calls of `run_agent`.
_uses: WeakKeyDictionary[Steps, Counter[str]] = WeakKeyDictionary()


async def run_agent(agent: AbstractAgent[Any, T], run: Run, **options: Any) -> AgentRunResult[T]:
    """Run a pydantic-ai agent on `run.history`, and send its text and tool calls to the readers.

    :param agent: An agent that has `ArbiterDurability` among its capabilities.
    :param run: The `Run` of an async agent that is registered with `durable=True`.
    :param options: More arguments for `agent.run`, such as `deps`. With `user_prompt` or
        `message_history`, `run.history` is not used.
    :return: What `agent.run` returns.
    :raises StepFailed: If a tool has raised, or the model has failed in the middle of its answer.
    :raises SetupError: If the agent lacks the capability, or the run is not durable.
    """
    if ArbiterDurability.from_agent(agent) is None:
        raise SetupError("give the pydantic-ai agent capabilities=[ArbiterDurability()]")
    if not options.keys() & {"user_prompt", "message_history"}:
        history = options["message_history"] = list(_messages(run.history))
        if history and isinstance(last := history[-1].parts[-1], ai.UserPromptPart):
            options |= {"user_prompt": last.content, "message_history": history[:-1]}
        # pydantic-ai leaves out the agent's system prompt once there is a history.
        options["capabilities"] = [ReinjectSystemPrompt(), *(options.get("capabilities") or ())]
    with _setting(_bridge, _Bridge(run)):
        result: AgentRunResult[T] = await agent.run(**options)
    return result


class ArbiterDurability(BaseDurabilityCapability[Any]):
    """The capability that makes an agent durable inside `run_agent`. Elsewhere it does nothing.

    A tool that was approved, or has `metadata={"once": True}`, runs at most once. Any other runs
    again if its worker dies inside it.

    :param models: Other models that a run may choose, by id.
    :param name: What the names of the steps begin with. By default it is the agent's name.
    """

    engine_spec = DurabilityEngineSpec(
        engine_name="Arbiter",
        durable_unit_noun="step",
        durable_container_noun="run",
        codec=JSON_CODEC,
        # A step is known by its name and by how often that name has come before.
        sequential_tools_in_durable_context=True,
        steps_identified_by_start_order=True,
        unsupported_runtime_toolset_kinds=frozenset({"function", "mcp", "dynamic"}),
    )

    def __init__(self, *, models: Mapping[str, Model] | None = None, name: str | None = None):
        super().__init__(models=models, event_stream_handler=_send_events, name=name)

    def for_agent(self, agent: AbstractAgent[Any, Any]) -> AbstractCapability[Any]:
        named = copy.copy(self)
        named.name = self.name or agent.name or "agent"
        return super(ArbiterDurability, named).for_agent(agent)

    @property
    def in_durable_context(self) -> bool:
        return _bridge.get() is not None

    @property
    def has_wrap_run_event_stream(self) -> bool:
        return self.in_durable_context

    def get_durable_operation_backend(self) -> "_Backend":
        config = RoleBasedOperationConfig[Any](model={}, event={}, capability={}, tool={})
        return _Backend(agent_name=self.name, default_model_id=self.default_model_id, config=config)

    def get_default_run_id(self) -> str | None:
        bridge = _outside_steps()
        return bridge.steps.key(bridge.numbered("pydantic-ai run")) if bridge else None

    def get_default_conversation_id(self, run_id: str) -> str | None:
        return conversation_id_from_run_id(run_id) if _outside_steps() else None

    async def wrap_tool_execute(
        self, ctx: RunContext[Any], *, call: ai.ToolCallPart, tool_def: ToolDefinition, **rest: Any
    ) -> Any:
        execute = partial(super().wrap_tool_execute, ctx, call=call, tool_def=tool_def, **rest)
        if (bridge := _outside_steps()) is None:
            return await execute()
        bridge.calls[call.tool_call_id] = call
        # This call may turn out to need approval, and a page posts a decision only when no other
        # call is open.
        if not bridge.shown:
            bridge.show(call)
        if not (ctx.tool_call_approved or (tool_def.metadata or {}).get("once")):
            return await execute()
        no_step = SetupError(f"the tool {call.tool_name!r} must run once, but is not a step")
        if tool_def.durable is False:
            raise no_step
        bridge.once = call.tool_call_id
        try:
            result = await execute()
            if bridge.once:  # Its toolset is of a kind that pydantic-ai does not make durable.
                raise no_step
            return result
        finally:
            bridge.once = None

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults | None:
        if (bridge := _outside_steps()) is None:
            return None
        results, calls = DeferredToolResults(), [*requests.approvals, *requests.calls]
        for call in sorted(calls, key=lambda call: call.tool_call_id not in bridge.shown):
            if call in requests.approvals:
                results.approvals[call.tool_call_id] = await bridge.ask_approval(call)
            else:
                results.calls[call.tool_call_id] = await bridge.ask_page(call)
        return results


class _Backend(JournalCallableOperationBackend[Any]):
    """Makes a step of each of pydantic-ai's operations."""

    async def execute(
        self,
        *,
        operation_id: DurableOperationId,
        name: str,
        body: Callable[[], Awaitable[object]],
        **_: Any,
    ) -> object:
        if isinstance(operation_id, EventStreamHandlerId):  # It only emits, which a replay mutes.
            return await body()
        bridge = _outside_steps()
        with _setting(_inside, (*_inside.get(), operation_id)):
            return await (bridge.step(operation_id, name, body) if bridge else body())


class _Bridge:
    """Turns what one pydantic-ai run does into a run's steps, questions and events."""

    def __init__(self, run: Run) -> None:
        self.run, self.steps = run, run._durable("step").steps
        #: By id, the calls that the model has made.
        self.calls: dict[str, ai.ToolCallPart] = {}
        #: The calls that readers have seen and that have no result yet.
        self.shown: set[str] = set()
        #: The id of the call whose step is next, if that must run at most once.
        self.once: str | None = None
        self._answered: set[str] = set()
        self._has_spoken = False

    def numbered(self, name: str) -> str:
        (uses := _uses.setdefault(self.steps, Counter()))[name] += 1
        return f"{name}:{uses[name]}"

    async def step(
        self, operation: DurableOperationId, name: str, body: Callable[[], Awaitable[object]]
    ) -> object:
        once = None
        if isinstance(operation, ToolsetCallToolId):
            once, self.once = self.once, None
        work, report = partial(self._outcome, body), partial(self._late_result, once)
        async with self.steps.in_turn("run_agent"):
            step = await self.steps.take_step(name, work, bool(once), None, report)
        try:
            outcome = outcome_of(step)
        except StepInDoubt:
            raise ToolFailed(MAY_HAVE_RUN) from None
        if "value" in outcome:
            return outcome["value"]
        raise (ModelHTTPError if "status_code" in outcome else ModelAPIError)(**outcome)

    async def _outcome(self, body: Callable[[], Awaitable[object]]) -> Any:
        """Do an operation. A model's error is stored as a value, so that a fallback can see it."""
        self._has_spoken = False
        try:
            return {"value": await body()}
        except ModelAPIError as error:
            if self._has_spoken:  # Another model's answer would follow half of this one.
                raise
            is_http = isinstance(error, ModelHTTPError)
            kept = ("model_name", *(("status_code", "body") if is_http else ("message",)))
            return to_jsonable_python({name: getattr(error, name) for name in kept}, fallback=str)

    def _late_result(self, call_id: str | None, step: Step) -> NewEvent | None:
        """Make the result of a call that has outlasted a cancel, since no event will follow it."""
        if call_id and step.state == DONE and self.run.cancelled.is_set():
            match json.loads(step.result):
                case {"value": {"result": {"kind": "tool-return", "return_value": output}}} | {
                    "value": {"result": output}
                }:
                    data = jsontext.dumps({"id": call_id, "output": output})
                    return NewEvent("tool_result", data)
        return None

    async def ask_approval(self, call: ai.ToolCallPart) -> ToolApproved | ToolDenied:
        arguments, answer = await self._ask(call, APPROVAL)
        if answer["approved"] is True:
            return ToolApproved(override_args=arguments)  # Whatever this attempt says.
        self._settle(call)
        return ToolDenied(denial(answer.get("reason")))

    async def ask_page(self, call: ai.ToolCallPart) -> Any:
        _, answer = await self._ask(call, RESULT)
        self._settle(call)
        error = answer.get("error")
        return answer.get("output") if error is None else ToolFailed(str(error))

    async def _ask(self, call: ai.ToolCallPart, kind: str) -> tuple[Any, Any]:
        """Return a call's arguments as they were first asked about, and the answer."""
        about = call.tool_call_id, call.tool_name, call.args_as_dict()
        async with self.steps.in_turn("run_agent"):
            self.steps.expect(question := self.numbered(call.tool_call_id), 0)
            self.show(call, server=kind == APPROVAL)
            return await ask_about(self.steps, question, kind, *about)

    def _settle(self, call: ai.ToolCallPart) -> None:
        """Note that readers know a call's result from the answer to its question."""
        self.shown.discard(call.tool_call_id)
        self._answered.add(call.tool_call_id)

    def show(self, call: ai.ToolCallPart, server: bool = True) -> None:
        if call.tool_call_id not in self.shown:
            self.shown.add(call.tool_call_id)
            data = {"id": call.tool_call_id, "kind": call.tool_name, "server": server}
            self.run.emit(Event("tool_call", data | {"arguments": call.args_as_dict()}))

    def send_delta(self, event: ai.AgentStreamEvent) -> None:
        match event:
            case (
                ai.PartStartEvent(part=ai.TextPart(content=text))
                | ai.PartDeltaEvent(delta=ai.TextPartDelta(content_delta=text))
            ) if text:
                self.run.emit(text)
            case (
                ai.PartStartEvent(part=ai.ThinkingPart(content=thought))
                | ai.PartDeltaEvent(delta=ai.ThinkingPartDelta(content_delta=thought))
            ) if thought:
                self.run.emit(Event("reasoning", {"delta": thought}))
        self._has_spoken = True

    def send_tool_event(self, event: ai.AgentStreamEvent) -> None:
        if isinstance(event, ai.FunctionToolCallEvent):
            self.calls[event.tool_call_id] = event.part
        elif isinstance(event, ai.FunctionToolResultEvent):
            if (call_id := event.tool_call_id) in self._answered:
                self._answered.remove(call_id)
            elif call := self.calls.get(call_id):
                self.show(call)
                self.shown.remove(call_id)
                self.run.emit(Event("tool_result", {"id": call_id} | _result(event.part)))


async def _send_events(_ctx: RunContext[Any], events: AsyncIterable[ai.AgentStreamEvent]) -> None:
    """Send a run's events to the readers, but not those of an agent that one of its tools runs."""
    bridge, inside = _bridge.get(), _inside.get()
    async for event in events:
        if bridge and not inside:
            bridge.send_tool_event(event)
        elif bridge and len(inside) == 1 and isinstance(inside[0], ModelRequestId):
            bridge.send_delta(event)


def _result(part: Any) -> dict[str, Any]:
    """Describe a tool's result. An error is written for the model, so a chat's user is not told."""
    content = to_jsonable_python(part.content, bytes_mode="base64", fallback=str)
    if getattr(part, "outcome", None) == "success":
        return {"output": content}
    return {"error": content} | ({} if content == MAY_HAVE_RUN else {"private": True})


def _outside_steps() -> _Bridge | None:
    return None if _inside.get() else _bridge.get()


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _messages(history: list[dict[str, Any]]) -> Iterator[ai.ModelMessage]:
    """Convert OpenAI's chat messages to pydantic-ai's."""
    tools: dict[str, str] = {}
    for message in history:
        role, content = message["role"], message.get("content")
        if role == "assistant":
            parts: list[ai.ModelResponsePart] = [ai.TextPart(content)] if content else []
            for call in message.get("tool_calls", ()):
                name = tools[call["id"]] = call["function"]["name"]
                parts.append(ai.ToolCallPart(name, call["function"]["arguments"], call["id"]))
            if parts:
                yield ai.ModelResponse(parts)
        elif role == "tool" and (call_id := message.get("tool_call_id")) in tools:
            yield ai.ModelRequest([ai.ToolReturnPart(tools[call_id], content, call_id)])
        elif role in ("system", "developer"):
            yield ai.ModelRequest([ai.SystemPromptPart(content or "")])
        else:
            said = list(map(_content, content)) if isinstance(content, list) else content or ""
            yield ai.ModelRequest([ai.UserPromptPart(said)])


def _content(part: dict[str, Any]) -> ai.UserContent:
    if part["type"] == "text":
        return str(part["text"])
    url = part["file"]["file_data"] if part["type"] == "file" else part["image_url"]["url"]
    return ai.BinaryContent.from_data_uri(url) if url.startswith("data:") else ai.ImageUrl(url)
