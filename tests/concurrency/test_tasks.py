"""Background tasks in a process that gevent has not patched."""

import threading
from contextvars import ContextVar

from arbiter.concurrency.tasks import spawn


def test_a_task_is_in_no_trace_though_instrumentation_hands_one_to_each_thread(monkeypatch):
    trace, seen, run = ContextVar("trace", default=None), [], threading.Thread.run
    monkeypatch.setattr(threading.Thread, "run", lambda thread: (trace.set("first"), run(thread)))
    spawn(lambda: seen.append(trace.get())).join()
    assert seen == [None]
