"""The tests' app, in which a worker can be made to die between a commit and its hint.

It also has resumable agents, one of each kind, which outlast a leaving worker's grace, and
chats.
"""

import asyncio
import os
import random
import signal
import time
from contextlib import suppress

from arbiter import ArbiterError, Event
from arbiter.live import ticker
from arbiter.store.log import Log
from tests.faults import errands
from tests.faults.chat_history import TOKENS, TOKENS_A_SECOND, tokens
from tests.faults.chats import CHATS
from tests.faults.errand_history import note
from tests.faults.history import RELAY_WORDS, STALL_SECONDS
from tests.support.app import app, arbiter

__all__ = ["app", "errands"]

_announce = Log.announce


def _die_or_announce(log, pages, run=None):
    """The first commit to a stream whose name begins with `fatal` is the worker's last act."""
    if any(page.stream.ref.name.startswith("fatal") and page.after == 0 for page in pages):
        os.kill(os.getpid(), signal.SIGKILL)
    _announce(log, pages, run)


Log.announce = _die_or_announce
ticker.STALL_SECONDS = STALL_SECONDS


def _words(run):
    """Names its worker, then counts on from what is stored, unless the soak is over."""
    yield Event("owner", os.getpid())
    for number in range(len(run.text.split()), RELAY_WORDS):
        yield f"{number} "
        with suppress(ArbiterError):
            if number % 20 == 0 and arbiter.read("soak-over"):
                return


@arbiter.agent("relay", resumable=True)
@arbiter.agent("relay-thread", resumable=True, thread=True)
def relay(run):
    for word in _words(run):
        yield word
        time.sleep(0.05)


@arbiter.agent("relay-async", resumable=True)
async def async_relay(run):
    words = _words(run)
    while word := await asyncio.to_thread(next, words, None):
        yield word
        await asyncio.sleep(0.05)


@arbiter.agent("chat")
def chat(run):
    """Answers at a model's pace, in some answers with several tokens at once."""
    note(run, "chat", run.message, os.getpid())
    began, burst, answer = time.monotonic(), random.choice([1, 1, 5, 25]), tokens(run.message)
    for sent in range(0, TOKENS, burst):
        time.sleep(max(0, began + sent / TOKENS_A_SECOND - time.monotonic()))
        yield from answer[sent : sent + burst]


chats = arbiter.chat_blueprint("chat", user=lambda: "soak", history="server")
app.register_blueprint(chats, url_prefix=CHATS)
