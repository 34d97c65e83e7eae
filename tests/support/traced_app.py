"""A host that is set up as OpenTelemetry's docs show. Its spans go to the file `$SPANS`."""

import asyncio
import os
from pathlib import Path

import httpx
from flask import Flask, request
from opentelemetry import trace
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.instrumentation.httpx import HTTPXClientInstrumentor
from opentelemetry.instrumentation.psycopg2 import Psycopg2Instrumentor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter

from arbiter import Arbiter
from arbiter.agents.openai import OpenAI

SPANS, MODEL = Path(os.environ["SPANS"]), os.environ["MODEL"]

exporter = ConsoleSpanExporter(out=SPANS.open("a"), formatter=lambda s: s.to_json(None) + "\n")
provider = TracerProvider()
provider.add_span_processor(BatchSpanProcessor(exporter, schedule_delay_millis=100))
trace.set_tracer_provider(provider)
HTTPXClientInstrumentor().instrument()
Psycopg2Instrumentor().instrument()

app = Flask(__name__)
FlaskInstrumentor().instrument_app(app, excluded_urls="readyz,/v1/requests")
arbiter = Arbiter(app)
arbiter.agent("model")(OpenAI(MODEL, "m"))
app.register_blueprint(arbiter.chat_blueprint("model", lambda: "ann"), url_prefix="/chat")


def refuse(text):
    raise ValueError(text)


def is_held():
    return SPANS.with_name("hold").exists()


def errand(run):
    run.step("think", lambda: httpx.post(MODEL, content=run.message).status_code)
    yield from [run.message] * 50
    while is_held() and not run.cancelled.wait(0.02):
        pass
    run.ask("go", run.message)
    arbiter.publish("news", run.message)
    arbiter.start("model", run.message)
    run.step("refuse", refuse, run.message)


async def on_the_loop(run):
    async def think():
        async with httpx.AsyncClient() as http:
            return (await http.post(MODEL, content=run.message)).status_code

    await run.step("think", think)
    while is_held():
        await asyncio.sleep(0.02)
    await run.ask("go", run.message)
    arbiter.publish("news", run.message)
    arbiter.start("model", run.message)
    await run.step("refuse", refuse, run.message)


arbiter.agent("greenlet", durable=True)(errand)
arbiter.agent("thread", durable=True, thread=True)(errand)
arbiter.agent("async", durable=True)(on_the_loop)


@app.post("/go/<agent>")
def go(agent):
    return arbiter.start(agent, request.get_data(as_text=True), queue=True)
