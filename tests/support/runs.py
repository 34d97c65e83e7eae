"""Agent runs as a test watches them, and `arbiter worker` as a process."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile

import httpx

from tests.support.server import ARBITER, ROOT, environment
from tests.support.sse import text_of
from tests.support.waiting import until

HOST = "tests.support.agent_host:app"
INTERRUPTED = "request was interrupted by a server restart; reconnect to retry"


class Watched:
    """One run and its reader, who comes back with its last id whenever it is cut off."""

    def __init__(self, api, request_id):
        self.api, self.id, self.home = api, request_id, f"/v1/requests/{request_id}"
        self.frames, self._live = [], self._follow()

    @classmethod
    def start(cls, api, agent, message="", via=None, **more):
        """`via` is the client that starts it, if that is not its reader."""
        body = {"agent": agent, "message": message, **more}
        with (via or api).follow("/v1/orchestrate", method="POST", body=body) as stream:
            return cls(api, stream.one().json["request_id"])

    def _follow(self):
        while True:
            last_id = self.frames[-1].id if self.frames else None
            with (
                contextlib.suppress(httpx.TransportError),
                self.api.follow(f"{self.home}/events", last_id) as stream,
            ):
                yield from stream if stream.status != 503 else ()

    def next(self, event):
        """Read on to the next event of a type, and return its data."""
        for frame in self._live:
            self.frames.append(frame)
            if frame.event == event:
                return frame.json
            assert frame.event != "done", frame.data
        raise AssertionError("the reader has been closed")

    def done(self):
        with contextlib.closing(self._live):
            return self.next("done")

    def cancel(self):
        assert self.api.post(f"{self.home}/cancel").json()["cancelled"]

    def all(self, event):
        return [frame.json for frame in self.frames if frame.event == event]

    text = property(lambda self: text_of(self.frames))
    request = property(lambda self: self.api.get(self.home).json()["request"])

    def assert_whole(self):
        """For the agents that count: it completes, and its reader has each word once, in order."""
        done = self.done()
        *words, last = self.text.split()
        assert done["ok"] and done["content"] == self.text
        assert words and words == [str(n) for n in range(len(words))] and last == "end"


def talking(api, agents, message="", **more):
    """Start a run of each agent, and wait until all have sent some text."""
    runs = [Watched.start(api, agent, message, **more) for agent in agents]
    for run in runs:
        run.next("text")
    return runs


def release(api):
    """Let this tenant's agents finish."""
    api.send_json("/v1/streams/release/events", {"data": 1})


def noted(api, stream):
    """What the tenant's agents have published to a stream, sorted."""
    events = api.get(f"/v1/streams/{stream}/events").json().get("events", [])
    return sorted(event["data"] for event in events)


def await_notes(api, stream, runs):
    until(lambda: noted(api, stream) == sorted(run.id for run in runs), what=f"notes in {stream}")


class Worker:
    def __init__(self, database, *flags, flask=False, **settings):
        command = [ARBITER, "worker", "--app", HOST]
        if flask:
            command = [sys.executable, "-m", "flask", "--app", HOST, "arbiter", "worker"]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            [*command, *flags],
            cwd=ROOT,
            env=environment(DATABASE_URL=database, **settings),
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
        )
        self.pid = self.process.pid

    @property
    def log(self):
        return os.pread(self._log.fileno(), 2**26, 0).decode(errors="replace")

    def await_log(self, words):
        until(lambda: words in self.log or self.process.poll() is not None, 60, words)
        assert words in self.log, self.log
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(20)

    def close(self):
        self.stop(signal.SIGKILL)
        print(self.log)
        self._log.close()


@contextlib.contextmanager
def workers(database, **shared):
    """A function that starts a worker, and waits until that runs agents."""
    with contextlib.ExitStack() as stack:

        def start(*flags, **options):
            worker = Worker(database, *flags, **shared | options)
            stack.callback(worker.close)
            return worker.await_log("Running the agents")

        yield start


@contextlib.contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
