"""Factories for events, queues, locks and polls: gevent's if it is active, else the stdlib's."""

import _thread
import queue
import select
import sys
import threading
from contextlib import AbstractContextManager
from typing import Any, cast

import gevent
import gevent.event
import gevent.monkey
import gevent.queue

from arbiter.concurrency.flag import Flag


def cooperative() -> bool:
    """Return whether gevent has monkey-patched this process."""
    return bool(gevent.monkey.is_module_patched("socket"))


def new_event() -> threading.Event:
    return cast(threading.Event, gevent.event.Event()) if cooperative() else threading.Event()


class GreenletFlag(gevent.event.Event):
    """A gevent event that is truthy only when it is set, and records if it woke a waiter."""

    #: Whether the latest `wait` returned because the flag was set, and not by timing out.
    woke_a_waiter = False

    def __bool__(self) -> bool:
        return self.is_set()

    def wait(self, timeout: float | None = None) -> Any:
        self.woke_a_waiter = super().wait(timeout)
        return self.woke_a_waiter


def new_flag() -> Flag:
    return cast(Flag, GreenletFlag()) if cooperative() else Flag()


def new_queue(size: int | None = None) -> "queue.Queue[Any]":
    if cooperative():
        return cast("queue.Queue[Any]", gevent.queue.SimpleQueue(size))
    return queue.Queue(size or 0)


def new_lock() -> AbstractContextManager[Any]:
    """Make a lock for a short section that never blocks.

    Greenlets switch only when they block, and so need none. They all share one thread, so this one
    never stops them, and it costs less than a `nullcontext`.
    """
    return _thread.RLock()


def new_poll(many: bool = False) -> "select.poll":
    """Make an unpatched poll object, for checking sockets without blocking.

    With `many` it is an epoll on Linux, whose cost does not grow with the number of sockets.
    """
    kind = "epoll" if many and sys.platform == "linux" else "poll"
    return cast("select.poll", gevent.monkey.get_original("select", kind)())
