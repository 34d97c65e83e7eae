import contextlib
import json
import os
import pty
import subprocess

import pytest

from tests.support.commands import read_late, started
from tests.support.dialects import DIALECTS, LoggedRun
from tests.support.server import ARBITER, cli, environment, reach
from tests.support.sse import Frame


class Notifications:
    path, start, ends = "/v1/notifications/stream", "0", False

    def __init__(self, api):
        self.api = api

    def write(self, text, via=None):
        api = via or self.api
        with api.follow(self.path) as stream:
            api.send_json("/v1/schedules", {"schedule": "in 1 second", "message": text})
            stream.take(3)

    def text(self, frame):
        return frame.json.get("result_summary")


def test_it_follows_all_six_dialects_through_a_restart(serve):
    server, other = serve(2), serve()
    dialects = [kind(server.api()) for kind in (*DIALECTS.values(), Notifications)]

    def next_text(dialect, process):
        for line in process.stdout:
            event = json.loads(line)
            if text := dialect.text(
                Frame(f"event: {event['type']}\ndata: {json.dumps(event['data'])}")
            ):
                return text
        return None

    with contextlib.ExitStack() as stack:
        tails = []
        for dialect in dialects:
            since = ["--last-event-id", dialect.start] if hasattr(dialect, "start") else []
            command, env = (
                [ARBITER, "tail", *since, dialect.path],
                environment(**reach(dialect.api)),
            )
            tails.append(stack.enter_context(subprocess.Popen(command, env=env, stdout=-1)))
            stack.callback(tails[-1].kill)
        for text in ("before", "while away", "after"):
            if text == "while away":
                server.stop()
            for dialect in dialects:
                dialect.write(text, via=other.client(dialect.api.key))
            if text == "while away":
                server.start()
            assert list(map(next_text, dialects, tails)) == [text] * 6
        for dialect, process in zip(dialects, tails, strict=True):
            if dialect.ends:
                dialect.finish()
                assert next_text(dialect, process) is None and process.wait(20) == 0


def test_a_terminal_gets_colours_but_no_other_control(server, api):
    run = LoggedRun(api)
    run.write("\x1b[31mred\x1b[0m \x1b]0;title\x07")
    run.finish()
    ours, theirs = pty.openpty()
    command = [ARBITER, "tail", server.url + run.path]
    subprocess.run(
        command, env=environment(ARBITER_KEY=api.key), stdout=theirs, check=True, timeout=60
    )
    assert os.read(ours, 4096).startswith(b"\x1b[31mred\x1b[0m \\x1b]0;title\\x07\r\n")
    os.close(ours)
    os.close(theirs)


def test_a_refusal_is_one_line(api):
    result = cli("tail", "/v1/requests/0000000000000000/events", **reach(api))
    assert (result.returncode, result.stderr) == (1, b"Error: request not found (HTTP 404)\n")


def test_the_key_goes_to_no_other_server_than_its_own(server, api):
    elsewhere = {"ARBITER_URL": "http://127.0.0.1:1"}
    result = cli("tail", f"{server.url}/v1/streams/a/sse", **reach(api) | elsewhere)
    assert b"send a key" in result.stderr


def test_a_non_blocking_pipe_that_is_read_late_gets_every_event(api):
    run, texts = LoggedRun(api), [f"{n:0200}" for n in range(900)]
    run.write(*texts)
    run.finish()
    code, printed = read_late(api, "stdout", "tail", run.path)
    *lines, _done = map(json.loads, printed.splitlines())
    assert (code, [line["data"]["text"] for line in lines]) == (0, texts)


@pytest.mark.parametrize(
    ("redirect", "said"),
    [
        (">&-", "stdout is closed"),
        (">/dev/full", "cannot write to stdout: No space left on device"),
    ],
)
def test_an_output_that_cannot_be_written_is_one_line(api, redirect, said):
    (run := LoggedRun(api)).write("a")
    shell = ["sh", "-c", f'exec "$@" {redirect}', "sh"]
    with started(api, "tail", run.path, before=shell, stderr=subprocess.PIPE) as process:
        assert (process.stderr.read().decode(), process.wait()) == (f"Error: {said}\n", 1)
