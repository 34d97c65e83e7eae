"""pydantic-ai's agents as durable ones, and that library's own conformance suite."""

import asyncio
import dataclasses
import json
from importlib.util import find_spec

import pytest
from flask import Flask
from pydantic_ai import Agent, ApprovalRequired, ModelRetry, RunContext, Tool
from pydantic_ai.durable_exec.conformance import DurableEngineSuite, EngineRun
from pydantic_ai.messages import ModelResponse
from pydantic_ai.models.function import DeltaToolCall, FunctionModel
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import ExternalToolset

from arbiter import Arbiter, Run
from arbiter.pydantic_ai import ArbiterDurability, run_agent
from arbiter.runs.checkpoints import DONE, FAILED
from arbiter.runs.in_memory import MemoryRun

YES, NO = {"approved": True}, {"approved": False, "reason": "Too much"}


class Host:
    """An app whose runs are in memory, and whose one agent calls `self.work`."""

    def __init__(self, monkeypatch):
        self.arbiter, self.stored, self.runs = Arbiter(app := Flask("host")), {}, {}
        self.app, start = app, MemoryRun.start

        def start_with_steps(run):
            self.runs[run.ref.name] = run
            run.steps.update(self.stored)
            start(run)

        monkeypatch.setattr(MemoryRun, "start", start_with_steps)

        @self.arbiter.agent("a", durable=True)
        async def agent(run):
            await self.work(run)

    def start(self, agent, message="Hi", **options):
        self.work = lambda run: run_agent(agent, run, **options)
        return self.arbiter.start("a", message)

    def events(self, run_id, *types):
        run = self.runs[run_id]
        rows = [row for page in run.log.pages(run.ref) for row in page]
        return [json.loads(row.data) for row in rows if row.type in types]


@pytest.fixture
def host(monkeypatch, request):
    host = Host(monkeypatch)
    with host.app.app_context(), host.arbiter.capture(getattr(request, "param", False)):
        yield host


with_crashes = pytest.mark.parametrize("host", [False, True], indirect=True)


def scripted(*calls, seen=None):
    """A model that makes some calls in one response, and then repeats their results."""

    async def stream(messages, _info):
        if seen is not None:
            seen.append(messages)
        if calls and not isinstance(messages[-2:][0], ModelResponse):
            yield "Looking. "
            for n, (name, arguments) in enumerate(calls):
                yield {n + 1: DeltaToolCall(name, json.dumps(arguments), tool_call_id=f"c{n}")}
        else:
            yield "Got "
            yield " / ".join(sorted(str(part.content) for part in messages[-1].parts))

    return FunctionModel(stream_function=stream)


def durable(model, *tools, **options):
    return Agent(model, tools=tools, capabilities=[ArbiterDurability()], **options)


@with_crashes
def test_each_call_is_shown_once_and_only_an_approved_one_runs(host):
    done, seen = [], []

    def look():
        done.append("look")
        return "found"

    def refund(amount: int):
        done.append(amount)
        return f"paid {amount}"

    calls = ("refund", {"amount": 5}), ("look", {}), ("refund", {"amount": 500}), ("look", {})
    run = host.start(
        durable(scripted(*calls, seen=seen), look, Tool(refund, requires_approval=True))
    )
    asked = {"kind": "approval", "id": "c0", "tool": "refund", "arguments": {"amount": 5}}
    assert host.arbiter.result(run, 0).waiting_for == {
        "name": "c0:1",
        "data": asked,
        "expires_at": None,
    }
    host.arbiter.answer(run, "c0:1", YES)
    host.arbiter.answer(run, "c2:1", NO)
    said = "Looking. Got The user denied this call: Too much / found / found / paid 5"
    assert host.arbiter.result(run, 5).text == said
    assert done == ["look", "look", 5] and len(seen) == 2
    events = host.events(run, "tool_call", "tool_result")
    assert [(each["id"], each.get("output")) for each in events] == [
        *[("c1", None), ("c1", "found"), ("c3", None), ("c3", "found")],
        *[("c0", None), ("c2", None), ("c0", "paid 5")],
    ]


@with_crashes
def test_a_tool_may_ask_for_approval_itself_and_no_other_call_is_open_meanwhile(host):
    def refund(ctx: RunContext, amount: int):
        if not ctx.tool_call_approved:
            raise ApprovalRequired
        return amount

    run = host.start(durable(scripted(*[("refund", {"amount": n}) for n in (1, 2)]), refund))
    for n in range(2):
        assert len(host.events(run, "tool_call")) == n + 1
        host.arbiter.answer(run, f"c{n}:1", YES)
    assert host.arbiter.result(run, 5).text == "Looking. Got 1 / 2"


@with_crashes
def test_the_page_runs_an_external_tool(host):
    toolsets = [ExternalToolset([ToolDefinition(name="locate")])]
    run = host.start(durable(scripted(("locate", {})), toolsets=toolsets))
    host.arbiter.answer(run, "c0:1", {"output": "Oslo"})
    assert host.arbiter.result(run, 5).text == "Looking. Got Oslo"
    assert [each["server"] for each in host.events(run, "tool_call", "tool_result")] == [False]


def test_a_retrys_words_are_private_and_an_exception_fails_the_run(host):
    def unsure():
        raise ModelRetry("No such order")

    def broken():
        raise KeyError("order")

    run = host.start(durable(scripted(("unsure", {})), unsure))
    assert host.events(run, "tool_result") == [
        {"id": "c0", "error": "No such order", "private": True}
    ]
    run = host.start(durable(scripted(("broken", {})), broken))
    assert "KeyError" in host.arbiter.result(run, 5).error


@with_crashes
def test_an_agent_inside_a_tool_is_part_of_that_step_and_is_not_shown(host):
    helper = durable(scripted())

    async def delegate():
        return (await helper.run("it")).output.upper()

    run = host.start(durable(scripted(("delegate", {})), delegate))
    assert host.arbiter.result(run, 5).text == "Looking. Got GOT IT"


def test_the_model_gets_the_history_and_its_system_prompt(host):
    seen, said = [], [("user", "One"), ("assistant", "Two"), ("user", "Three")]
    agent = durable(scripted(seen=seen), system_prompt="Be kind")
    host.start(agent, [{"role": role, "content": text} for role, text in said])
    assert [p.content for m in seen[0] for p in m.parts] == ["Be kind", "One", "Two", "Three"]


def test_the_model_gets_a_chats_files(host, monkeypatch):
    picture = {"type": "image_url", "image_url": {"url": "data:image/png;base64,YQ=="}}
    paper = {"type": "file", "file": {"file_data": "data:application/pdf;base64,Yg=="}}
    monkeypatch.setattr(Run, "history", [{"role": "user", "content": [picture, paper]}])
    host.start(durable(scripted(seen=(seen := []))))
    files = [(each.media_type, each.data) for each in seen[0][0].parts[0].content]
    assert files == [("image/png", b"a"), ("application/pdf", b"b")]


def test_arguments_that_are_no_object_go_back_to_the_model_unasked(host):
    tool = Tool(lambda amount: amount, name="refund", requires_approval=True)
    run = host.start(durable(scripted(("refund", [5])), tool))
    assert host.arbiter.result(run, 5).state == "completed"
    assert [each["private"] for each in host.events(run, "tool_result")] == [True]


def test_a_tool_that_is_no_step_cannot_run_once(host):
    async def refund():
        pytest.fail("It has run.")

    tool = Tool(refund, metadata={"once": True}, durable=False)
    run = host.start(durable(scripted(("refund", {})), tool))
    assert "is not a step" in host.arbiter.result(run, 5).error


def test_an_agent_without_the_capability_is_refused(host):
    assert "ArbiterDurability" in host.arbiter.result(host.start(Agent(scripted())), 5).error


def test_outside_a_run_the_agent_is_an_ordinary_one():
    assert asyncio.run(durable("test").run("Hi")).output


class Engine:
    """Runs the suite's agents. A recovery is a run that begins with another's stored steps."""

    name, durability = "Arbiter", ArbiterDurability

    def __init__(self, host):
        self.host, self.asked = host, {}

    async def run(self, agent, prompt, stored=()):
        host, outputs = self.host, []

        async def work(run):
            try:
                outputs.append((await run_agent(agent, run)).output)
            except Exception as error:
                outputs.append(error)

        host.work, host.stored = work, {step[:2]: step for step in stored}
        run_id = await asyncio.to_thread(host.arbiter.start, "a", prompt)
        result = await asyncio.to_thread(host.arbiter.result, run_id, 20)
        assert result.state == "completed", result
        self.asked[run_id], steps = (agent, prompt), host.runs[run_id].steps.values()
        units, failed = ([s.name for s in steps if s.state == state] for state in (DONE, FAILED))
        return EngineRun(run_id, outputs[-1], units, failed=failed)

    async def recover(self, run, *, after=None):
        return await self.run(*self.asked[run.id], [*self.host.runs[run.id].steps.values()][:after])


class TestConformance(DurableEngineSuite):
    @pytest.fixture
    def anyio_backend(self):
        return "asyncio"

    @pytest.fixture
    def engine(self, host, monkeypatch):
        monkeypatch.setenv("PYDANTIC_AI_REQUIRE_CONFORMANCE_EXTRAS", "1")  # Fail, and never skip.
        return Engine(host)

    def marks(self, name):
        if name == "MCP" and not find_spec("fastmcp"):
            return [pytest.mark.xfail(reason="its server needs fastmcp", run=False)]
        return []

    async def test_concurrent_units_keep_their_results(self, engine, monkeypatch):
        """The suite would skip this for our spec. It holds, since tools run one at a time."""
        spec = ArbiterDurability.engine_spec
        spec = dataclasses.replace(spec, steps_identified_by_start_order=False)
        monkeypatch.setattr(ArbiterDurability, "engine_spec", spec)
        # This case's model cannot stream.
        monkeypatch.setattr(ArbiterDurability, "has_wrap_run_event_stream", False)
        await super().test_concurrent_units_keep_their_results(engine)
