"""The agents' host, with async agents too. Some ask the model on loopback at MODEL_PORT."""

import asyncio
import os
import sys
import time
from contextlib import asynccontextmanager

import pydantic_ai
import sqlalchemy as sa
from flask import current_app
from openai import AsyncOpenAI
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider

from tests.support.agent_host import app, arbiter, db, note, read_in_c

__all__ = ["app"]


def client_for(host):
    return AsyncOpenAI(base_url=f"http://{host}:{os.environ['MODEL_PORT']}/v1", api_key="none")


shared_client = client_for("localhost")


@asynccontextmanager
async def cleaning_up(run):
    try:
        yield
    finally:
        await asyncio.sleep(0.1)
        note(run, "finally")


async def ask(client, run):
    chunks = await client.chat.completions.create(model="m", messages=run.messages, stream=True)
    async with chunks:
        async for chunk in chunks:
            yield chunk.choices[0].delta.content


@arbiter.agent("shared-client")
async def with_shared_client(run):
    async with cleaning_up(run):
        async for delta in ask(shared_client, run):
            yield delta


@arbiter.agent("own-client")
async def with_own_client(run):
    async with cleaning_up(run), client_for("127.0.0.1") as client:
        async for delta in ask(client, run):
            yield delta


def sync_tool() -> str:
    time.sleep(0.01)
    return current_app.name


async def async_tool() -> str:
    await asyncio.sleep(0.01)
    return current_app.name


def with_tool(tool):
    model = OpenAIChatModel("m", provider=OpenAIProvider(openai_client=shared_client))
    assistant = pydantic_ai.Agent(model, tools=[tool])

    async def agent(run):
        async with cleaning_up(run), assistant.run_stream(run.message) as answer:
            async for delta in answer.stream_text(delta=True, debounce_by=None):
                yield delta

    return agent


arbiter.agent("sync-tool")(with_tool(sync_tool))
arbiter.agent("async-tool")(with_tool(async_tool))


@arbiter.agent("reads")
async def reads(run):
    """As many do, it reads a row and then waits for the model, with no `yield` between."""
    name = db.session.scalar(sa.text("SELECT :name"), {"name": current_app.name})
    async for delta in ask(shared_client, run):
        yield delta
    arbiter.publish("published", name, tenant=run.tenant, session=db.session)
    db.session.commit()


@arbiter.agent("stubborn")
async def stubborn(run):
    async with cleaning_up(run):
        yield "begun "
        try:
            await asyncio.Future()
        except asyncio.CancelledError:
            yield "not yet"


@arbiter.agent("flood")
async def flood(run):
    async with cleaning_up(run):
        while True:
            yield "more "


@arbiter.agent("to-thread")
async def to_thread(run):
    yield "begun "
    yield await asyncio.to_thread(read_in_c, run.message)


@arbiter.agent("exits")
async def exits(run):
    async def tool():
        sys.exit(2)

    yield await asyncio.create_task(tool())


@arbiter.agent("returns")
async def returns(run):
    return await asyncio.sleep(0, run.message)


@arbiter.agent("clock-async")
async def clock(run):
    for _ in range(15):
        await asyncio.sleep(0.037)
        yield f"{time.time()}"
