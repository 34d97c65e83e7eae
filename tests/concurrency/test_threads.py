"""Real threads in a process that gevent has patched."""

import pytest

from tests.support.patched import under_gevent

pytestmark = pytest.mark.slow

SCRIPT = """
import gc, psutil
from gevent.hub import Hub
from arbiter.concurrency import threads

def running_hubs():
    gc.collect()
    return sum(type(each) is Hub and bool(each) for each in gc.get_objects())

time.sleep(0.001)
before = running_hubs()
for _ in range(20):
    threads.start_real_thread(lambda: {})
with gevent.Timeout(20):
    while psutil.Process().num_threads() > 1:
        time.sleep(0.01)
seen["left"] = running_hubs() - before
"""


@pytest.mark.parametrize(
    "work",
    [
        "None",
        "time.sleep(0.001)",
        "threads.new_shared_flag().wait(0.001)",
        "gevent.spawn(time.sleep, 3600).join(0.001)",
    ],
)
def test_a_thread_ends_with_its_function_and_leaves_no_hub_behind(work):
    assert under_gevent(SCRIPT.format(work)) == {"left": 0}
