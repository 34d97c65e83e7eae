"""Keeping TERM away from the threads that Arbiter runs inside a host's task worker.

After a revoke, a Celery child takes a lock that its whole pool shares, and blocks TERM meanwhile in
its main thread alone. If another thread takes that signal, even one that is just ending, the child
dies with the lock, and the pool never runs a task again.
"""

import signal
import threading
from collections.abc import Callable


def blocking_term(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a new thread's target function so that the thread blocks SIGTERM.

    Any process that the thread starts would inherit the block.
    """
    starter = threading.get_native_id()

    def run(*args: object) -> None:
        # Under gevent the new thread is a greenlet of the starter's, which must still get TERM.
        if hasattr(signal, "pthread_sigmask") and threading.get_native_id() != starter:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        function(*args)

    return run
