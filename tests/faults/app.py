"""The tests' app, in which a worker can be made to die between a commit and its hint."""

import os
import signal

from arbiter.store.log import Log
from tests.support.app import app

__all__ = ["app"]

_announce = Log.announce


def _die_or_announce(log, pages):
    """The first commit to a stream whose name begins with `fatal` is the worker's last act."""
    if any(page.stream.ref.name.startswith("fatal") and page.after == 0 for page in pages):
        os.kill(os.getpid(), signal.SIGKILL)
    _announce(log, pages)


Log.announce = _die_or_announce
