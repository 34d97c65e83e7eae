"""The stand-alone app, with agents for tests and a window on the worker's insides."""

import gc
import os
import time
from dataclasses import replace

import psutil
from flask import Blueprint, request
from greenlet import greenlet

from arbiter import Arbiter, Event, create_app
from arbiter.live import ticker
from arbiter.web.current import current_runtime

arbiter = Arbiter()
REASON = "upstream rate limit"
probe = Blueprint("probe", __name__)


@arbiter.agent("counter")
def counter(run):
    """Counts to the message's number, twenty a second."""
    for number in range(int(run.message)):
        yield f"{number} "
        time.sleep(0.05)


@arbiter.agent("witness")
def witness(run):
    """Names its worker, then counts to sixty."""
    yield f"{os.getpid()} "
    yield from counter(replace(run, message="60"))


@arbiter.agent("waiter")
def waiter(run):
    yield str(os.getpid())
    time.sleep(150)


@arbiter.agent("hog")
def hog(run):
    """Computes for the message's seconds, and lets others run every 200 ms."""
    for _ in range(5 * int(run.message)):
        until = time.monotonic() + 0.2
        while time.monotonic() < until:
            pass
        time.sleep(0.001)


@arbiter.agent("flood")
def flood(run):
    yield from ["x" * 1_100_000] * 260


@arbiter.agent("mixed")
def mixed(run):
    yield "Looks "
    yield Event("tool_call", {"kind": "fetch", "ok": True})
    yield "fine"
    return {"ok": False, "content": "ignored"}


@arbiter.agent("broken")
def broken(run):
    yield "so far"
    if run.message == "raise":
        raise ValueError(REASON)
    yield {"number": 7, "type": Event("a b", {}), "data": Event("x", {1, 2})}[run.message]


@probe.get("/probe/feed/<user>")
def feed(user):
    time.sleep(float(request.args.get("checking", 0)))  # As a slow login check would.
    return arbiter.stream("feed", last=0, reader=user)


@probe.get("/probe/view/<user>")
def view(user):
    viewer = {"name": user} if user != "nobody" else None
    return arbiter.stream(request.args["stream"], last=0, reader=user, viewer=viewer)


@probe.post("/probe/logout/<user>")
def logout(user):
    arbiter.disconnect(user, for_good="for_good" in request.args)
    return {}


@probe.post("/probe/stall-limit/<int:seconds>")
def stall_limit(seconds):
    ticker.STALL_SECONDS = seconds
    return {}


@probe.get("/probe")
def insides():
    runtime = current_runtime()
    return {
        "pid": os.getpid(),
        "readers": len(runtime.ticker.readers),
        "followed": runtime.hub.followed,
        "listening": runtime.listener.listening,
        "descriptors": psutil.Process().num_fds(),
    }


@probe.get("/probe/greenlets")
def greenlets():
    return {
        "count": sum(
            type(x) is not type and issubclass(type(x), greenlet) and bool(x)
            for x in gc.get_objects()
        )
    }


app = create_app(arbiter=arbiter)
app.register_blueprint(probe)
