"""Waiting on conditions, and on what the machine has."""

import contextlib
import os
import shutil
import socket
import threading
import time

import psutil
import pytest


def until(condition, seconds=20.0, what=None):
    """The first truthy result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what or condition}")
        time.sleep(0.03)
    return result


_ports = iter(range(10**9))


def free_port():
    """Below the ephemeral range, and apart for each pytest worker, so nothing else takes it."""
    lane = int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:]) % 10
    while True:
        port = 20_000 + lane * 1000 + (os.getpid() * 37 + next(_ports)) % 1000
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port


def accepts(port):
    try:
        socket.create_connection(("127.0.0.1", port), 1).close()
    except OSError:
        return False
    return True


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def missing(what):
    """Something that the machine lacks skips a test, but fails one in CI."""
    return pytest.fail(what) if os.environ.get("CI") else pytest.skip(what)


def program(name):
    """The path of a system program."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return path or missing(f"{name} is not installed")


@contextlib.contextmanager
def group_held(log):
    """What is queued in the block is all there when the group commit next looks."""
    held, released = threading.Event(), threading.Event()
    log.before_next_commit(lambda: (held.set(), released.wait(15)))
    assert held.wait(15)
    try:
        yield
    finally:
        released.set()
