"""Keeping logging from taking its lock while Python shuts down under gevent.

When a handler is freed, logging takes its lock to strike it from a list. gevent's lock asks for the
current greenlet, and late in the shutdown there is none. So an exiting worker would print
"Exception ignored in _removeHandlerRef".
"""

import atexit
import logging
import weakref

import gevent.monkey

from arbiter.patches import expect


def check() -> None:
    """Raise SetupError unless logging still lists its handlers where we look."""
    expect("Python", logging, "_handlerList")


@atexit.register
def _drop_callbacks() -> None:
    """Replace the list's weak references with ones that call nothing when they die."""
    if gevent.monkey.is_module_patched("threading"):
        references = vars(logging)["_handlerList"]
        references[:] = [weakref.ref(handler) for each in references if (handler := each())]
