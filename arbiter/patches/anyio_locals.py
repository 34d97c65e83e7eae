"""Giving each of anyio's worker threads its own thread-local state, under `gunicorn --preload`.

There anyio has made its `threading.local` before gevent patched that. Its worker threads are
greenlets afterwards, would all share the one, and would die with a tool's answer unsent.
"""

import logging
import sys
import threading

import gevent.monkey

log = logging.getLogger("arbiter")

_NAME = "threadlocals"


def check() -> None:
    """Warn if anyio is loaded but lacks the `threadlocals` variable that this patch replaces.

    It only warns, since few apps need the patch.
    """
    if "anyio.to_thread" in sys.modules and not _holders():
        log.warning("This anyio has no %s: do not use --preload with async agents", _NAME)


def replace_early_locals() -> None:
    """Replace anyio's `threading.local` with gevent's, if it was made before the patching."""
    unpatched, local = gevent.monkey.get_original("_thread", "_local"), threading.local()
    for names in _holders():
        if type(names[_NAME]) is unpatched:
            names[_NAME] = local


def _holders() -> list[dict[str, object]]:
    loaded = (vars(each) for name, each in sys.modules.copy().items() if name.startswith("anyio."))
    return [names for names in loaded if _NAME in names]
