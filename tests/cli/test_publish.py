import json
import os
import subprocess

import pytest

from arbiter.client import Client
from tests.support.commands import started
from tests.support.dialects import NamedStream
from tests.support.server import ARBITER, cli, environment, reach

LINES = '{"data": "café"}\r\n\r\n{"type": "t", "data": 1.10}'


@pytest.fixture(params=["file", "pipe"])
def publish(request, api, tmp_path):
    def publish(raw, *options):
        if request.param == "pipe":
            return cli("publish", *options, "orders", stdin=raw, **reach(api))
        (tmp_path / "events").write_bytes(raw)
        return cli("publish", *options, "orders", tmp_path / "events", **reach(api))

    return publish


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_input_as_people_save_it_reads_like_clean_input(api, publish, encoding):
    if encoding == "cp1252":
        assert b"--encoding" in publish(LINES.encode(encoding)).stderr
    assert publish(LINES.encode(encoding), "--encoding", "cp1252").returncode == 0
    with NamedStream(api).follow() as stream:
        assert [(f.event, f.data) for f in stream.take(2)] == [("message", '"café"'), ("t", "1.10")]


def test_a_long_indented_array_is_published_whole(publish):
    result = publish(json.dumps([{"data": n} for n in range(25_000)], indent=2).encode())
    assert json.loads(result.stdout) == {
        "stream": "orders",
        "published": 25_000,
        "last_seq": 25_000,
    }


def test_a_bad_line_is_named_and_the_count_of_what_went_is_true(api, publish):
    error = publish(b'{"data": 1}\n' * 20_000 + b"{oops\n").stderr.decode()
    went = api.get("/v1/streams/orders/events").json()["last_seq"]
    assert "line 20001" in error
    assert f"the first {went} events" in error or (went == 0 and "published" not in error)


def test_a_pipes_line_is_sent_before_the_pipe_ends(api):
    env = environment(**reach(api))
    with subprocess.Popen(
        [ARBITER, "publish", "orders"], env=env, stdin=subprocess.PIPE
    ) as process:
        process.stdin.write(b'{"data": "now"}\n')
        process.stdin.flush()
        assert NamedStream(api).follow().one().json == "now"


def test_a_non_blocking_pipe_is_read_to_its_end(api):
    theirs, ours = os.pipe()
    os.set_blocking(theirs, False)
    with started(api, "publish", "orders", stdin=theirs) as process:
        with open(ours, "wb", buffering=0) as pipe, NamedStream(api).follow() as stream:
            for n in range(3):
                pipe.write(b'{"data": %d}\n' % n)
                assert stream.one().json == n
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.1)  # It finds the pipe empty meanwhile.
        assert process.wait(20) == 0
    os.close(theirs)


def test_a_name_with_an_email_address_reaches_its_stream(api):
    name = "user:o'neil+a=b~c@example.com"
    assert cli("publish", name, stdin=b'{"data": 1}', **reach(api)).returncode == 0
    with Client(str(api.base_url), api.key) as client:
        assert client.publish(name, 2) == 2
        assert next(client.follow("/v1/sse", stream=name)).data["stream"] == name
    assert b"letters, digits or" in cli("publish", "a/b", stdin=b"", **reach(api)).stderr


def test_a_closed_stdin_holds_no_event(api):
    shell = ["sh", "-c", 'exec "$@" <&-', "sh"]
    with started(api, "publish", "orders", before=shell, stderr=subprocess.PIPE) as process:
        assert process.stderr.read() == b"Error: the input holds no event\n"
