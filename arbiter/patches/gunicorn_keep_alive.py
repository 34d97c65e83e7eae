"""Closing a leaving worker's idle connections.

gunicorn's gevent worker leaves only once all of its connections have ended, and its successor is
started only then. An idle one would hold that up for the whole of `--keep-alive`.
"""

import time
from typing import Any

import gevent
from greenlet import greenlet
from gunicorn.workers.ggevent import GeventWorker

from arbiter.patches import expect

#: A request that is already on its way gets this long to arrive.
GRACE_SECONDS = 1.0


def check() -> None:
    """Raise SetupError unless gunicorn's gevent worker still times idle connections this way."""
    expect("gunicorn", GeventWorker, "timeout_ctx")


class IdleConnections:
    """Those that wait for a request. One that is being answered, as a reader's is, is not here."""

    def __init__(self, worker: Any) -> None:
        waiting: dict[gevent.Timeout, greenlet] = {}
        self._waiting = waiting

        class KeepAlive(gevent.Timeout):
            def __enter__(self) -> "KeepAlive":
                waiting[self] = gevent.getcurrent()
                return super().__enter__()

            def __exit__(self, *outcome: Any) -> Any:
                del waiting[self]
                return super().__exit__(*outcome)

        # gunicorn reads each request's head inside this. It is set on the worker itself, and not
        # in our worker class, so that `-k gevent` gets it too.
        seconds = worker.cfg.keepalive
        worker.timeout_ctx = lambda: KeepAlive(seconds, False)  # type: ignore[arg-type]

    def keep_closing(self) -> None:
        """Until the process ends, since a request that is being answered may yet become idle."""
        while True:
            seen = list(self._waiting)
            time.sleep(GRACE_SECONDS)
            for timeout in seen:
                gevent.get_hub().loop.run_callback(self._expire, timeout)

    def _expire(self, timeout: gevent.Timeout) -> None:
        """What its timer would do. This runs in the hub, so no request can slip in between."""
        if (waiter := self._waiting.get(timeout)) is not None:
            waiter.throw(timeout)
