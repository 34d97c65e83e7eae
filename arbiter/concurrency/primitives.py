"""Events, queues, locks and polls that suit the process, with gevent or without."""

import queue
import select
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import gevent
import gevent.event
import gevent.monkey
import gevent.queue

from arbiter.concurrency.flag import Flag


def cooperative() -> bool:
    return bool(gevent.monkey.is_module_patched("socket"))


def new_event() -> threading.Event:
    return cast(threading.Event, gevent.event.Event()) if cooperative() else threading.Event()


class GreenletFlag(gevent.event.Event):
    #: Whether a wait has ended because it is set.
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
    """A lock for a few lines that never wait. Greenlets need none: they switch only at a wait."""
    return nullcontext() if cooperative() else threading.RLock()


def new_poll(many: bool = False) -> "select.poll":
    """For looking at sockets without waiting. With `many`, a look does not visit each of them."""
    kind = "epoll" if many and sys.platform == "linux" else "poll"
    return cast("select.poll", gevent.monkey.get_original("select", kind)())
