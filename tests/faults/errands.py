"""Durable agents for the soak, one of each kind. They note what they do outside the database."""

import asyncio
import os
import re
import time
from contextlib import suppress

import psycopg2
from sqlalchemy import NullPool, create_engine, text
from sqlalchemy.orm import Session

from arbiter import StepFailed, StepInDoubt, Unanswered
from tests.faults.errand_history import QUESTIONS, WORDS_IN_A_DRAFT, note
from tests.support.app import arbiter

WORD_SECONDS = 0.05
_INSERT = text("INSERT INTO errand_rows VALUES (:run, :name)")

# By address, since a slow lookup in the host's own driver would stall its whole worker.
_url = re.sub(r"\w+\.test", "127.0.0.1", os.environ["DATABASE_URL"])
engine = create_engine(
    "postgresql+psycopg2://", creator=lambda: psycopg2.connect(_url), poolclass=NullPool
)


def _called(run, name):
    """Every step's result is the attempt that called it."""
    note(run, "called", name, run.attempt)
    return run.attempt


def _draft(run, name):
    _called(run, name)
    for number in range(WORDS_IN_A_DRAFT):
        yield f"{name}-{number} "
        time.sleep(WORD_SECONDS)
    return run.attempt


async def _async_draft(run, name):
    _called(run, name)
    for number in range(WORDS_IN_A_DRAFT):
        yield f"{name}-{number} "
        await asyncio.sleep(WORD_SECONDS)


def _insert(run, name, session):
    session.execute(_INSERT, {"run": run.request_id, "name": name})
    time.sleep(WORD_SECONDS)
    return _called(run, name)


def _mail(run, name):
    _called(run, name)
    time.sleep(4 * WORD_SECONDS)
    return run.attempt


@arbiter.agent("errand", durable=True)
@arbiter.agent("errand-thread", durable=True, thread=True)
def errand(run):
    def step(name, function, *args, **options):
        note(run, "returned", name, run.step(name, function, run, name, *args, **options))

    note(run, "owners", run.attempt, os.getpid())
    for question, timeout in QUESTIONS.items():
        yield f"{question} "
        step(f"plain:{question}", _called)
        step(f"draft:{question}", _draft)
        try:
            decision = run.ask(question, timeout=timeout)
        except Unanswered:
            decision = None
        note(run, "decided", question, decision)
        with Session(engine) as session, suppress(StepFailed):  # Its connection may be cut.
            step(f"rows:{question}", _insert, session, session=session)
        with suppress(StepInDoubt):
            step(f"once:{question}", _mail, once=True)


@arbiter.agent("errand-async", durable=True)
async def async_errand(run):
    async def step(name, function, *args, **options):
        note(run, "returned", name, await run.step(name, function, run, name, *args, **options))

    async def mail(*args):
        return await asyncio.to_thread(_mail, *args)

    note(run, "owners", run.attempt, os.getpid())
    for question, timeout in QUESTIONS.items():
        yield f"{question} "
        await step(f"plain:{question}", _called)
        await run.step(f"draft:{question}", _async_draft, run, f"draft:{question}")
        try:
            decision = await run.ask(question, timeout=timeout)
        except Unanswered:
            decision = None
        note(run, "decided", question, decision)
        with suppress(StepInDoubt):
            await step(f"once:{question}", mail, once=True)
