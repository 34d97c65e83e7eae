"""A host app whose agents are threaded, resumable or busy. `arbiter worker` can load it too."""

import asyncio
import ctypes
import os
import signal
import time
from contextlib import contextmanager

import psutil
import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from arbiter import Arbiter, Event

app = Flask("agent_host")
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"].replace(":", "+psycopg2:", 1)
db = SQLAlchemy(app)
arbiter = Arbiter(app, db)


@app.get("/probe")
def insides():
    process = psutil.Process()
    return {"descriptors": process.num_fds(), "threads": process.num_threads()}


def note(run, stream):
    """Tell the test, also when the run can store nothing more."""
    arbiter.publish(stream, run.request_id, tenant=run.tenant)


@contextmanager
def cleaning_up(run):
    try:
        yield
    finally:
        time.sleep(0.1)
        note(run, "finally")


def is_released(run):
    return bool(arbiter.read("release", tenant=run.tenant))


def talk(run):
    """Counts on from what is stored, until the test releases it. Its last word is `end`."""
    given = {"message": run.message, "data": run.data, "text": run.text}
    earlier = [[event.type, event.data["attempt"]] for event in run.events]
    yield Event("called", {"attempt": run.attempt, "pid": os.getpid(), "events": earlier, **given})
    number = len(run.text.split())
    while not number or number % 5 or not is_released(run):
        yield f"{number} "
        number += 1
        time.sleep(0.02)
    yield "end"


@arbiter.agent("talker")
@arbiter.agent("resumable", resumable=True)
@arbiter.agent("resumable-thread", resumable=True, thread=True)
def talker(run):
    with cleaning_up(run):
        yield from talk(run)


@arbiter.agent("resumable-async", resumable=True)
async def async_talker(run):
    items = talk(run)
    try:
        while item := await asyncio.to_thread(next, items, None):
            yield item
    finally:
        await asyncio.sleep(0.1)
        note(run, "finally")


@arbiter.agent("resumable-quiet", resumable=True)
def quiet(run):
    yield f"{run.attempt} "
    while not run.cancelled and not is_released(run):
        run.cancelled.wait(0.1)


@arbiter.agent("resumable-idle", resumable=True)
def idle(run):
    """It says its attempt five times a second, and never ends."""
    while True:
        yield f"{run.attempt} "
        run.cancelled.wait(0.2)


@arbiter.agent("killer", resumable=True)
def killer(run):
    yield "begun "
    time.sleep(0.3)
    os.kill(os.getpid(), signal.SIGKILL)


@arbiter.agent("outlasts-killer", resumable=True)
def outlasts_killer(run):
    yield f"{run.attempt} "
    run.cancelled.wait(1 if run.attempt > 1 else 60)


@arbiter.agent("computes")
def computes(run):
    """For `run.data` seconds: in Python, or in one call into C, which keeps the GIL."""
    yield "begun "
    until = time.monotonic() + run.data
    if run.message == "python":
        while time.monotonic() < until:
            pass
    else:  # Every step of this is C, so the interpreter never gets to switch threads.
        any(map(until.__lt__, iter(time.monotonic, None)))
    yield "ended"


@arbiter.agent("own-loop", thread=True)
def own_loop(run):
    async def ask():
        await asyncio.get_running_loop().getaddrinfo("localhost", 80)
        await asyncio.sleep(0.2)
        return "asked "

    yield asyncio.run(ask())
    yield db.session.scalar(sa.text("SELECT 'read'"))
    arbiter.publish("published", run.request_id, tenant=run.tenant, session=db.session)
    db.session.commit()


@arbiter.agent("blocks-in-c", thread=True)
def blocks_in_c(run):
    yield "begun "
    yield read_in_c(run.message)


def read_in_c(fifo):
    """Opening a FIFO blocks until it has a writer, and gevent can do nothing about it."""
    os.close(ctypes.CDLL(None).open(fifo.encode(), os.O_RDONLY))
    return "ended"


@arbiter.agent("listens", thread=True)
def listens(run):
    with cleaning_up(run):
        yield "begun "
        if not run.cancelled and run.cancelled.wait(run.data) and run.cancelled:
            note(run, "heard")


@arbiter.agent("outruns-its-cancel")
def outruns_its_cancel(run):
    """It gets to run between the cancel and the interrupt that follows it."""
    with cleaning_up(run):
        yield "begun "
        if run.message == "yields":
            arbiter.cancel(run.request_id, tenant=run.tenant)
            yield "too late"
        elif run.cancelled.wait(60) and run.message == "waits on":
            time.sleep(60)


@arbiter.agent("ignores-its-cancel")
def ignores_its_cancel(run):
    try:
        yield "begun "
        run.cancelled.wait(60)
        time.sleep(60)
    finally:
        time.sleep(0.03)
        print("cleaned up", flush=True)


@arbiter.agent("clock-thread", thread=True)
def clock(run):
    for _ in range(15):
        time.sleep(0.037)
        yield f"{time.time()}"
