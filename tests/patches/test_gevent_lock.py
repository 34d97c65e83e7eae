"""`threading`'s locks, as gevent has patched them, once real threads share them with greenlets."""

import textwrap

import pytest

from tests.support.patched import under_gevent

pytestmark = pytest.mark.slow

# With no second look, a lost wake-up is a wait for ever.
PRELUDE = """
import sys, threading
from arbiter.patches import gevent_lock
from arbiter.concurrency import threads
gevent_lock.LOOK_AGAIN_SECONDS = 1000
lock = threading.Lock()
threads.HomeThread()  # As in a server, the main thread has its event loop before any other starts.
"""


def run(script):
    return under_gevent(PRELUDE + textwrap.dedent(script))


def test_threads_and_greenlets_that_contend_for_a_lock_all_get_their_turns():
    seen = run("""
        sys.setswitchinterval(1e-5)
        seen["count"], ended = 0, []

        def count():
            for turn in range(1000):
                with lock:
                    before = seen["count"]
                    if turn % 10 == 0:
                        time.sleep(0.0001)
                    seen["count"] = before + 1
            ended.append(1)

        for _ in range(3):
            threads.start_real_thread(count)
            gevent.spawn(count)
        with gevent.Timeout(20, False):
            while len(ended) < 6:
                time.sleep(0.01)
    """)
    assert seen == {"count": 6000}


def test_greenlets_still_take_turns_time_out_and_can_be_killed():
    seen = run("""
        threads.start_real_thread(lambda: None)
        lock.acquire()
        seen["refused"] = [lock.acquire(False), lock.acquire(timeout=0.01)]

        def take(name):
            with lock:
                seen.setdefault("order", []).append(name)

        waiters = [gevent.spawn(take, name) for name in "abc"]
        time.sleep(0.01)
        waiters[0].kill(block=False)
        lock.release()  # The wake-up goes to the one that is about to die.
        gevent.joinall(waiters, 10)
    """)
    assert seen == {"refused": [False, False], "order": ["b", "c"]}
