"""A durable agent's whole tool call: its events, its approval, and the step that runs it."""

import json
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from arbiter.agents.agent import ToolResult
from arbiter.errors import Invalid, SetupError, StepFailed, StepInDoubt
from arbiter.formats import jsontext
from arbiter.formats.checks import payload
from arbiter.formats.jsontext import Convert
from arbiter.formats.output import Event
from arbiter.host_sessions import AnySession
from arbiter.runs.checkpoints import APPROVAL, RESULT, Step, check_name
from arbiter.runs.steps import Steps, outcome_of
from arbiter.store.events import NewEvent

MAY_HAVE_RUN = "The server stopped during this call. It may have run."


class Tools:
    """One attempt's tool calls."""

    def __init__(
        self, steps: Steps, emit: Callable[[Event], None], to_json: Convert | None
    ) -> None:
        self._steps, self._emit, self._to_json = steps, emit, to_json
        self._names: Counter[str] = Counter()
        self._ids: Counter[str] = Counter()

    async def call(
        self,
        name: str,
        function: Callable[..., Any] | None,
        arguments: Any,
        call_id: str | None,
        approval: bool,
        once: bool,
        session: AnySession | None,
    ) -> ToolResult:
        if function is None and approval:
            raise SetupError("a tool that the page runs takes no approval")
        if not (function is None or callable(function)):
            raise Invalid("function", "must be a function, or None for a tool that the page runs")
        async with self._steps.in_turn("run.tool"):
            self._names[check_name(name)] += 1
            call_id = call_id or f"call_{self._steps.key('call', name, self._names[name])[:24]}"
            self._ids[call_id] += 1
            question, arguments = f"{call_id}:{self._ids[call_id]}", self._parsed(arguments)
            asks = isinstance(arguments, dict) and (approval or function is None)
            self._steps.expect(*(question, 0) if asks else (name,))
            call = {"id": call_id, "kind": name, "arguments": arguments}
            self._emit(Event("tool_call", call | {"server": bool(function) or not asks}))
            if asks:
                self._steps.check_session(session)  # Now, and not after a wait of days.
                kind = APPROVAL if approval else RESULT
                # What was approved, whatever this attempt says.
                arguments, answer = await ask_about(
                    self._steps, question, kind, call_id, name, arguments
                )
                if function is None:
                    return _from_page(call_id, answer)
                if answer["approved"] is not True:
                    return _denied(call_id, answer.get("reason"))
            work, report = partial(_apply, function, arguments), partial(_report, call_id)
            step = await self._steps.take_step(name, work, once, session, report, approval)
        outcome = _outcome(step)
        return _result(call_id, outcome.get("output"), outcome.get("error"))

    def _parsed(self, arguments: Any) -> Any:
        """Turn arguments into plain JSON values. A model's text that is no JSON stays as it is."""
        if not isinstance(arguments, str):
            return json.loads(payload(arguments or {}, "arguments", self._to_json))
        try:
            return json.loads(payload(json.loads(arguments or "{}"), "arguments"))
        except (ValueError, RecursionError, Invalid):
            return arguments


async def ask_about(
    steps: Steps, question: str, kind: str, call_id: str, tool: str, arguments: Any
) -> tuple[Any, Any]:
    """Ask for a call's approval or result. Returns its arguments as first asked, and the answer."""
    data = {"kind": kind, "id": call_id, "tool": tool, "arguments": arguments}
    asked, answer = await steps.put_question(question, data, None, kind)
    if asked["tool"] != tool:
        raise SetupError(f"the call {call_id!r} was of {asked['tool']!r}, not {tool!r}")
    return asked["arguments"], answer


def output_text(output: Any) -> str:
    """Spell a tool's output for the model, which takes no empty content."""
    return output if isinstance(output, str) and output.strip() else jsontext.dumps(output)


def denial(reason: object) -> str:
    return f"The user denied this call: {reason}" if reason else "The user denied this call."


def _apply(function: Any, arguments: Any) -> Any:
    if not isinstance(arguments, dict):
        raise Invalid("arguments", "must be a JSON object")
    return function(**arguments)


def _outcome(step: Step) -> dict[str, Any]:
    try:
        return {"output": outcome_of(step)}
    except StepFailed as failure:
        return {"error": failure.error} | ({} if failure.public else {"private": True})
    except StepInDoubt:
        return {"error": MAY_HAVE_RUN}


def _report(call_id: str, step: Step) -> NewEvent:
    return NewEvent("tool_result", jsontext.dumps({"id": call_id} | _outcome(step)))


def _from_page(call_id: str, answer: dict[str, Any]) -> ToolResult:
    error = answer.get("error")
    return _result(call_id, answer.get("output"), None if error is None else str(error))


def _denied(call_id: str, reason: object) -> ToolResult:
    text = denial(reason)
    return ToolResult(None, None, True, {"role": "tool", "tool_call_id": call_id, "content": text})


def _result(call_id: str, output: Any, error: str | None) -> ToolResult:
    text = output_text(output) if error is None else f"Error: {error}"
    return ToolResult(
        output, error, False, {"role": "tool", "tool_call_id": call_id, "content": text}
    )
