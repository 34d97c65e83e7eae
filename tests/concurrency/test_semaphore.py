"""The line for a connection, which a crowd of resuming readers makes long."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.errors import Unavailable


def test_a_line_that_moves_refuses_nobody_though_it_outlasts_their_time():
    slots = FairSemaphore()

    def take_a_turn(_):
        began = time.monotonic()
        with slots.hold(1, "busy"):
            waited = time.monotonic() - began
            time.sleep(0.1)
        return waited

    with ThreadPoolExecutor(20) as pool:
        assert max(pool.map(take_a_turn, range(20))) > 1


def test_a_line_that_stands_refuses_after_one_wait():
    slots, began = FairSemaphore(), time.monotonic()
    with slots.hold(1, "busy"), pytest.raises(Unavailable, match="busy"), slots.hold(1, "busy"):
        pass
    assert time.monotonic() - began < FairSemaphore.MAX_WAITS
