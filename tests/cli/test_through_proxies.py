"""Behind a proxy that limits bodies, hangs up or fails, all is stored, and stored once."""

import json
from subprocess import DEVNULL, PIPE

import pytest

from tests.support.commands import logged, started
from tests.support.dialects import LoggedRun
from tests.support.fronts import nginx, scripted_proxy
from tests.support.server import cli, reach
from tests.support.waiting import until

#: Ways for nginx to turn away a body of 100,000 bytes or more.
LIMITS = {
    "413": "client_max_body_size 99999;",
    "413, closing at once": "client_max_body_size 99999; lingering_close off;",
    "hanging up": 'if ($http_content_length ~ "......") { return 444; }',
}


@pytest.fixture(autouse=True)
def spool_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def via(front, api):
    return reach(api) | {"ARBITER_URL": front.url}


def ship(front, api, printed, *options):
    return cli("run", *options, "job", "cat", stdin=printed, **via(front, api))


def lines(count):
    return b"".join(b"%0199d\n" % n for n in range(count))


def test_20_000_lines_pass_nginxs_default_limit(server, api):
    with nginx(server, rules="") as front:
        assert ship(front, api, lines(20_000)).returncode == 0
    run, log = logged(api)
    assert (run["status"], run["total_lines"], log) == ("ended", 20_000, lines(20_000))


@pytest.mark.parametrize("limit", LIMITS)
def test_batches_are_halved_and_a_line_over_the_limit_is_cut(server, api, limit):
    printed = lines(1000) + ("é😀x" * 12_000).encode() + b"\n" + lines(10)
    with nginx(server, rules=LIMITS[limit]) as front:
        ship(front, api, printed)
    run, log = logged(api)
    assert (run["status"], log) == ("ended", printed)


@pytest.mark.parametrize("rules", ["", *LIMITS.values()], ids=["default", *LIMITS])
def test_publish_gets_every_event_through(server, api, tmp_path, rules):
    data = [f"{n:01100}" for n in range(300 if rules else 1000)]
    (file := tmp_path / "events").write_text(json.dumps([{"data": each} for each in data]))
    with nginx(server, rules=rules) as front:
        result = cli("publish", "a", file, **via(front, api))
    assert json.loads(result.stdout)["last_seq"] == len(data)
    assert [frame.json for frame in api.follow("/v1/streams/a/sse").take(len(data))] == data


def test_publish_names_the_event_that_no_batch_can_carry(server, api):
    events = json.dumps([{"data": 1}, {"data": 2}, {"data": "x" * 2**20}, {"data": 4}]).encode()
    with nginx(server, rules="") as front:
        said = cli("publish", "a", stdin=events, **via(front, api)).stderr.decode()
    assert "event 3 is too large" in said and "the first 2 events were published" in said
    assert api.get("/v1/streams/a").json()["last_seq"] == 2


def test_each_passing_status_is_waited_out_and_a_lost_answer_repeats_nothing(api):
    statuses = {"runs": [522, 408], "log": [499, 500, 520, 524], "end": [530]}

    def script(request, forward):
        reply, left = forward(), statuses[request.path.rpartition("/")[2]]
        return left.pop() if left else reply

    with scripted_proxy(api, script) as front:
        result = ship(front, api, lines(3))
    run, log = logged(api)
    assert (run["exit_code"], log) == (0, lines(3)) and b"gave up" not in result.stderr
    assert not any(statuses.values())


def test_tail_waits_out_a_cdns_status(server, api):
    (run := LoggedRun(api)).write("a")
    run.finish()
    # The client's second request comes on the connection of its first.
    with nginx(server, rules="if ($connection_requests = 1) { return 522; }") as front:
        result = cli("tail", run.path, **via(front, api))
    assert result.returncode == 0 and b"(HTTP 522); trying again" in result.stderr
    assert json.loads(result.stdout.splitlines()[0])["data"]["text"] == "a"


def test_a_refusal_is_told_at_once_and_the_run_is_still_ended(api, tmp_path):
    def firewall(request, forward):
        return 403 if b"DROP TABLE" in request.body else forward()

    command = (
        "run",
        "job",
        "--",
        "sh",
        "-c",
        "echo a; read x; echo DROP TABLE; read x; echo b; exit 3",
    )
    with (
        scripted_proxy(api, firewall) as front,
        started(api, *command, url=front.url, stdin=PIPE, stdout=DEVNULL, stderr=PIPE) as job,
    ):
        until(lambda: logged(api)[1])
        job.stdin.write(b"\n")
        job.stdin.flush()
        assert b"follow it with" in job.stderr.readline()
        assert b"gave up shipping: Forbidden (HTTP 403)" in job.stderr.readline()
        job.stdin.close()
        assert job.wait(20) == 3
    run, log = logged(api)
    assert (run["status"], run["exit_code"]) == ("ended", 3)
    assert log == b"a\nthe rest of the output was not sent: Forbidden (HTTP 403)\n"
    [spool] = tmp_path.iterdir()
    kept = [json.loads(line)["text"] for line in spool.read_text().splitlines()]
    assert kept == ["DROP TABLE", "b"]


@pytest.mark.parametrize(
    ("status", "cause"), [(413, "HTTP 413"), (500, "HTTP 500"), (200, "not an Arbiter server")]
)
def test_lines_that_never_get_through_are_kept_and_the_run_is_ended(api, tmp_path, status, cause):
    def script(request, forward):
        return status if request.path.endswith("/log") else forward()

    with scripted_proxy(api, script) as front:
        said = ship(front, api, b"x" * 5000 + b"\n", "--wait", 1).stderr.decode()
    [spool] = tmp_path.iterdir()
    assert cause in said and f"The unsent lines are in {spool}" in said
    assert json.loads(spool.read_text())["text"] == "x" * 5000
    assert logged(api)[0]["status"] == "ended"


def test_what_is_kept_of_a_cut_line_is_the_part_that_was_not_stored(api, tmp_path):
    text = "".join(map(str, range(2000)))

    def script(request, forward):
        if request.path.endswith("/log") and (len(request.body) > 2000 or logged(api)[1]):
            return 403 if logged(api)[1] else 413
        return forward()

    with scripted_proxy(api, script) as front:
        ship(front, api, f"{text}\n".encode())
    [spool] = tmp_path.iterdir()
    stored, kept = logged(api)[1].decode(), json.loads(spool.read_text())
    assert stored and kept["continued"] and stored + kept["text"] == text
