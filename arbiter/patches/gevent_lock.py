"""Making gevent's locks and events safe to wait on across real threads.

gevent turns `threading.Lock` into its own semaphore, which wakes a waiter through the event loop of
the thread that took it last. If that is not the waiter's thread, the wake-up is lost. Agents on
real threads cannot avoid such locks: logging has one, which gunicorn takes for every request, and
so have imports and SQLAlchemy's pool. `make_locks_thread_safe` gives them all another way to wait.
"""

import math
import time
from typing import Any

import gevent
import gevent.event
import gevent.lock
import gevent.monkey
import gevent.thread

from arbiter.patches import expect

#: How often a waiter retries a lock without being woken. A `Condition` made before the patch still
#: calls its lock's old `release`, which wakes none of our waiters.
LOOK_AGAIN_SECONDS = 1.0

_new_real_rlock = gevent.monkey.get_original("_thread", "RLock")
_ident = gevent.monkey.get_original("_thread", "get_ident")
_Lock: Any = gevent.thread.LockType
_Semaphore: Any = gevent.lock.BoundedSemaphore
_gevents_acquire = _Lock.acquire


class SharedEvent:
    """An event that any real thread may set, and whose `wait` blocks only the calling greenlet.

    gevent's own fails with LoopExit in a thread that has nothing else to wait for.
    """

    def __init__(self) -> None:
        self._lock, self._is_set = _new_real_rlock(), False
        self._watchers: list[Any] = []

    def is_set(self) -> bool:
        return self._is_set

    __bool__ = is_set

    def set(self) -> None:
        with self._lock:  # While it is held, no waiter can leave and destroy its loop.
            self._is_set = True
            for watcher in self._watchers:
                watcher.send()

    def clear(self) -> None:
        self._is_set = False

    def wait(self, timeout: float | None = None) -> bool:
        woken, watcher = gevent.event.Event(), gevent.get_hub().loop.async_()
        watcher.start(woken.set)
        with self._lock:
            self._watchers.append(watcher)
        try:
            return self._is_set or woken.wait(timeout)
        finally:
            with self._lock:
                self._watchers.remove(watcher)
            watcher.close()


def check() -> None:
    """Raise SetupError unless gevent's lock is still a semaphore that accepts new attributes."""
    expect("gevent", _Lock(), "acquire", "release", "locked", "counter", "__dict__")


def make_locks_thread_safe() -> None:
    """Patch gevent's lock class to work across real threads, including the locks that exist."""
    _Lock.acquire, _Lock.release = _acquire, _release


def _acquire(lock: Any, blocking: bool = True, timeout: float | None = -1) -> bool:
    seconds = math.inf if timeout is None or timeout == -1 else timeout
    if not blocking or seconds < 0:  # gevent's own returns at once, or raises ValueError.
        return bool(_gevents_acquire(lock, blocking, timeout))
    # Taking it without waiting is one step in C, and so is safe on any thread.
    return bool(_Semaphore.acquire(lock, False)) or _wait_for(lock, time.monotonic() + seconds)


def _wait_for(lock: Any, until: float) -> bool:
    woken, waiters = SharedEvent(), vars(lock).setdefault("arbiter_waiters", {})
    waiters[woken] = _ident()  # First, so that a release after the next try cannot be missed.
    try:
        while not _Semaphore.acquire(lock, False):
            if (left := until - time.monotonic()) <= 0:
                return False
            woken.wait(min(left, LOOK_AGAIN_SECONDS))
            woken.clear()
        return True
    finally:
        del waiters[woken]
        if not lock.locked():  # This waiter gave up or was killed: pass on any wake-up it took.
            _wake(waiters)


def _release(lock: Any) -> int:
    free: int = _Semaphore.release(lock)
    if waiters := vars(lock).get("arbiter_waiters"):
        _wake(waiters)
    return free  # The C code behind `with lock:` expects it.


def _wake(waiters: dict[SharedEvent, int]) -> None:
    """Wake a lock's first waiter on each thread, since any one thread may be busy for long."""
    for woken in {thread: each for each, thread in reversed(waiters.copy().items())}.values():
        woken.set()
