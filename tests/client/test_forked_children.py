"""What a forked child writes inside `write_log` or `write_run` is stored, whole and once."""

import json
import subprocess
import sys
import textwrap

import pytest

from tests.support.commands import logged
from tests.support.server import ROOT, environment, reach

PRELUDE = """
import logging, multiprocessing, os, sys, threading, time
from arbiter import Event
fork = multiprocessing.get_context("fork")
"""
MAKE_TASK = {
    "client": """
from arbiter.client import Client
task, scope = Client(os.environ["ARBITER_URL"], os.environ["ARBITER_KEY"]), {}
""",
    "extension": """
from arbiter import Arbiter
from flask import Flask
task, scope = Arbiter(), {"tenant": os.environ["TENANT"]}
task.init_app(app := Flask("job"))
""",
}


@pytest.fixture(params=MAKE_TASK)
def execute(request, server, api):
    def execute(script, first=""):
        source = first + PRELUDE + MAKE_TASK[request.param] + textwrap.dedent(script)
        env = environment(**reach(api), ARBITER_DATABASE_URL=server.database, TENANT=api.tenant)
        command = [sys.executable, "-c", source]
        done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, timeout=60)
        assert (done.returncode, done.stderr.decode()) == (0, "")
        return done.stdout.decode()

    return execute


def test_a_pools_lines_arrive_whole_once_and_before_what_the_parent_writes_next(execute, api):
    execute("""
        logger = logging.Logger("job")
        def work(n):
            logger.warning("%d %s", n, "é" * (40_000 if n % 20 == 0 else n))
            print(n, "printed", file=log)
        with task.write_log("job", **scope) as log:
            logger.addHandler(logging.StreamHandler(log))
            log.write("first\\nunfinished ")
            with fork.Pool(4) as pool:
                pool.map(work, range(200), 1)
            log.write("last\\n")
    """)
    first, *lines, last = logged(api)[1].decode().splitlines()
    expected = [f"{n} {'é' * (40_000 if n % 20 == 0 else n)}" for n in range(200)]
    assert sorted(lines) == sorted(expected + [f"{n} printed" for n in range(200)])
    assert (first, last) == ("first", "unfinished last")


def test_a_pools_events_are_in_the_run(execute, api):
    request_id = execute("""
        def work(n):
            run.send(Event("part", n))
        with task.write_run(task.open_run(**scope), **scope) as run, fork.Pool(3) as pool:
            pool.map(work, range(100), 1)
        print(run.request_id, end="")
    """)
    _, *parts, done = api.follow(f"/v1/requests/{request_id}/events")
    assert sorted(part.json for part in parts) == list(range(100)) and done.json["ok"]


@pytest.mark.parametrize(
    ("execute", "first"),
    [("client", ""), ("extension", ""), ("client", "import gevent.monkey as m; m.patch_all()")],
    indirect=["execute"],
)
def test_a_child_that_leaves_the_block_ends_nothing_and_repeats_nothing(execute, api, first):
    script = """
        try:
            with task.write_log("job", **scope) as log:
                print("before", file=log)
                if not (child := os.fork()):
                    print("child", file=log)
                    time.sleep(0.2)  # Time for a copy of the parent's greenlets to run.
                    raise KeyError
                os.waitpid(child, 0)
                print("after", file=log)
        except KeyError:
            os._exit(0)
    """
    execute(script, first)
    run, log = logged(api)
    assert (run["exit_code"], log) == (0, b"before\nchild\nafter\n")


def test_a_child_does_not_wait_for_a_lock_that_a_thread_of_the_parents_held(execute, api):
    execute("""
        def chatter():
            while not done.is_set():
                log.flush()
        with task.write_log("job", **scope) as log:
            done = threading.Event()
            (thread := threading.Thread(target=chatter)).start()
            for n in range(20):
                (child := fork.Process(target=log.write, args=[f"{n}\\n"])).start()
                child.join(2)
                child.kill()
            done.set()
            thread.join()
    """)
    assert list(map(json.loads, logged(api)[1].split())) == list(range(20))


def test_the_unfinished_line_of_a_terminated_child_comes_last(execute, api):
    execute("""
        def work():
            log.write("no newline")
        with task.write_log("job", **scope) as log:
            with fork.Pool(1) as pool:
                pool.apply(work)
            print("parent", file=log)
    """)
    assert logged(api)[1] == b"parent\nno newline"


def test_a_child_that_outlives_the_block_is_told_so(execute):
    said = execute("""
        def late():
            left.wait()
            try:
                log.write("x" * 100_000)
            except ValueError as error:
                print(error)
        with task.write_log("job", **scope) as log:
            left = fork.Event()
            (child := fork.Process(target=late)).start()
        left.set()
        child.join()
    """)
    assert said == "the log's block has been left\n"
