import json
import subprocess

import pytest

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
