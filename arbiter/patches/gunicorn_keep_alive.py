"""Closing the idle keep-alive connections of a gunicorn worker that is shutting down.

gunicorn's gevent worker leaves only once all of its connections have ended, and its successor is
started only then. An idle one would hold that up for the whole of `--keep-alive`.
"""

import time
from typing import Any

import gevent
from greenlet import greenlet
from gunicorn.workers.ggevent import GeventWorker

from arbiter.patches import expect

#: How long an idle connection stays open in a shutdown, so that a request in flight can arrive.
GRACE_SECONDS = 1.0


def check() -> None:
    """Raise SetupError unless gunicorn's gevent worker still has `timeout_ctx` for keep-alive."""
    expect("gunicorn", GeventWorker, "timeout_ctx")


class IdleConnections:
    """Tracks a gunicorn worker's connections that wait for a request, so they can be closed.

    A connection that is being answered, such as a reader's, is not idle.
    """

    def __init__(self, worker: Any) -> None:
        waiting: dict[gevent.Timeout, greenlet] = {}
        self._waiting = waiting

        class KeepAlive(gevent.Timeout):
            """gunicorn's keep-alive timeout, which also registers its connection as idle."""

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
        """Close idle connections until the process ends, since busy ones may become idle later."""
        while True:
            seen = list(self._waiting)
            time.sleep(GRACE_SECONDS)
            for timeout in seen:
                gevent.get_hub().loop.run_callback(self._expire, timeout)

    def _expire(self, timeout: gevent.Timeout) -> None:
        """Fire a keep-alive timeout early. It runs in gevent's hub, so no request can race it."""
        if (waiter := self._waiting.get(timeout)) is not None:
            waiter.throw(timeout)
