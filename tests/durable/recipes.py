"""A host with the refund guide's recipes, as they are printed, and a scripted model for each.

The user's message is an order's number. The model asks to refund it, and repeats the result.
"""

import asyncio
import json
import os
import re
from pathlib import Path
from types import SimpleNamespace

from flask import Flask
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatGenerationChunk
from pydantic_ai.models.function import DeltaToolCall, FunctionModel

from arbiter import Arbiter
from tests.api.chats.app import current_user
from tests.durable.app import note_in

GUIDE = Path(__file__).parents[2] / "docs/guides/refund.md"


def note(what):
    note_in(Path(os.environ["NOTES"]), what)


def pay(order, amount, key):
    assert key and amount == 5
    note(f"paying {order}")


async def pydantic_reply(messages, _info):
    parts = [part for message in messages for part in message.parts]
    order = [part.content for part in parts if part.part_kind == "user-prompt"][-1]
    if parts[-1].part_kind == "user-prompt":
        await asyncio.to_thread(note, f"asked {order} after {len(messages) - 1}")
        for n, each in enumerate(order.split()):
            arguments = json.dumps({"order": int(each), "amount": 5})
            yield {n: DeltaToolCall("refund", arguments, tool_call_id="t" * (n + 1))}
    else:
        yield "Half "
        await asyncio.to_thread(note, f"drafting {order}")
        yield f"and half. {parts[-1].content}"


class LangChainModel(BaseChatModel):
    _llm_type = "scripted"

    def bind_tools(self, tools):
        return self

    def _generate(self, *args, **kwargs):
        raise NotImplementedError

    def _stream(self, messages, *args, **kwargs):
        def chunk(text, **more):
            return ChatGenerationChunk(message=AIMessageChunk(text, **more))

        order = [each.content for each in messages if each.type == "human"][-1]
        if messages[-1].type == "human":
            note(f"asked {order} after {len(messages) - 1}")
            arguments = json.dumps({"order": int(order), "amount": 5})
            yield chunk("", tool_call_chunks=[{"name": "refund", "args": arguments, "id": "t"}])
        else:
            yield chunk("Half ")
            note(f"drafting {order}")
            yield chunk(f"and half. {messages[-1].content}")


def make_app():
    app = Flask("host")
    arbiter = Arbiter(app)
    models = {
        "pydantic-ai": FunctionModel(stream_function=pydantic_reply),
        "LangGraph": LangChainModel(),
    }
    for name, model in models.items():
        code = re.search(f"## With {name}\n.*?```python\n(.*?)```", GUIDE.read_text(), re.S)[1]
        # Both recipes call their agent "support".
        renaming = SimpleNamespace(agent=lambda _, name=name, **how: arbiter.agent(name, **how))
        exec(code, {"__name__": __name__, "arbiter": renaming, "model": model, "pay": pay})
        chat = arbiter.chat_blueprint(name, current_user, history="server")
        app.register_blueprint(chat, url_prefix=f"/{name}", name=name)
    return app
