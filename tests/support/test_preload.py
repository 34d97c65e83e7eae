"""The slow disk and the slow lookup are slow, or the tests that use them would prove nothing."""

import contextlib
import subprocess
import sys
import time

import pytest

from tests.support.postgres import Cluster
from tests.support.preload import SlowDisk, SlowLookup
from tests.support.server import environment

pytestmark = pytest.mark.slow

UNDER_SIGNALS = """
import os, signal, socket, sys, time
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
began = time.monotonic()
print(eval(sys.argv[1]), time.monotonic() - began)
signal.setitimer(signal.ITIMER_REAL, 0)
"""


@pytest.mark.parametrize(
    ("kind", "call", "result"),
    [
        (SlowDisk, "os.fdatasync(1)", "None"),
        (SlowLookup, "socket.getaddrinfo('db.test', 5432)[0][4][0]", "127.0.0.1"),
    ],
)
def test_a_delay_lasts_through_signals(kind, call, result):
    command, env = [sys.executable, "-c", UNDER_SIGNALS, call], environment(**kind(0.3).environment)
    printed, seconds = subprocess.check_output(command, env=env, text=True).split()
    assert printed == result and float(seconds) >= 0.3


def test_a_commit_waits_for_the_disk_of_a_running_cluster():
    with contextlib.closing(Cluster(slow_disk=True)) as cluster:
        cluster.flush_seconds = 0.5
        began = time.monotonic()
        cluster.sql("CREATE TABLE flushed ()")
        assert time.monotonic() - began >= 0.5
