import contextlib
import json
import os
import signal
import subprocess
import sys

import pytest

from tests.support.server import Server
from tests.support.sse import parse, text_of
from tests.support.waiting import alive, until

FAMILY = ["sh", "-c", "trap '' TERM; sleep 100 & echo $$ $!; wait"]


@pytest.fixture(scope="module")
def agents_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("agents") / "agents.toml"
    tables = {
        "python": {"argv": [sys.executable, "-"], "env": ["PASSED_ON"]},
        "cat": {"argv": ["cat"]},
        "family": {"argv": FAMILY},
        "hurried": {"argv": FAMILY, "timeout_seconds": 0.5},
        "missing": {"argv": ["no-such-program"]},
        "leaver": {"argv": ["sh", "-c", "sleep 100 & echo $!"]},
    }
    with path.open("w") as file:
        for name, table in tables.items():
            print(f'[agents.{name}]\nkind = "command"', file=file)
            file.writelines(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
    return path


@pytest.fixture(scope="module")
def host(cluster, agents_file):
    settings = {"ARBITER_AGENTS": agents_file, "PASSED_ON": "yes", "API_SECRET": "no"}
    with contextlib.closing(Server(cluster.new_database(), 2, **settings)) as server:
        yield server.start()


@pytest.fixture
def api(host):
    return host.api("default")


def done_of(stream):
    return list(stream)[-1].json


@pytest.mark.slow
def test_curl_killed_part_way_resumes_to_the_programs_exact_output(host, api):
    source = "import time\nfor n in range(60): print(n, 'é€😀\\t' * n); time.sleep(0.05)"
    curl = ["curl", "-sN", "-H", f"Authorization: Bearer {api.key}"]
    body = json.dumps({"agent": "python", "message": source})
    with subprocess.Popen([*curl, f"{host.url}/v1/orchestrate", "-d", body], stdout=-1) as first:
        seen = [frame for _, frame in zip(range(8), parse(first.stdout), strict=False)]
        first.kill()
    url = f"{host.url}/v1/requests/{seen[0].json['request_id']}/events?since_seq={seen[-1].id}"
    rest = list(parse([subprocess.check_output([*curl, url], timeout=60)]))
    printed = subprocess.check_output([sys.executable, "-c", source.replace("0.05", "0")])
    assert text_of(seen) and text_of(rest) and rest[-1].json["ok"]
    assert text_of(seen + rest).encode() == printed


def test_awkward_output_arrives_whole_with_the_exit_code(api):
    source = r"""
import os, sys, time
os.write(1, b"\xe2\x82"); time.sleep(0.3); os.write(1, b"\xac")
sys.stderr.write("e" * 200_000 + " the reason")
sys.stdout.buffer.write(b"x" * 100_000 + b"\n1%\r2%\r\x1b[31mred\x1b[0m \xff\xfe last\xe2")
sys.exit(3)"""
    frames = list(api.orchestrate(source, "python"))
    assert (
        text_of(frames) == "€" + "x" * 100_000 + "\n1%\r2%\r\x1b[31mred\x1b[0m \\xff\\xfe last\\xe2"
    )
    error = frames[-1].json["error"]
    assert "exited with code 3" in error and error.endswith("the reason")


def test_a_large_message_flows_through_without_deadlock(api):
    assert text_of(api.orchestrate("é\n" * 1_000_000, "cat")) == "é\n" * 1_000_000


def test_the_environment_holds_only_what_was_named(api):
    names = done_of(api.orchestrate("import os; print(*os.environ)", "python"))["content"].split()
    assert "PASSED_ON" in names and "PATH" in names
    assert not {"DATABASE_URL", "API_SECRET", "ARBITER_AGENTS"} & set(names)


def test_a_command_is_the_default_tenants_alone(host):
    assert host.api("other").orchestrate("", "cat").status == 404


def test_a_missing_program_fails_the_run_by_name(api):
    assert "'no-such-program' cannot start" in done_of(api.orchestrate("", "missing"))["error"]


def test_a_child_left_behind_neither_holds_the_run_nor_outlives_it(api):
    done = done_of(api.orchestrate("", "leaver"))
    assert done["ok"]
    until(lambda: not alive(int(done["content"])))


@pytest.mark.parametrize("how", ["cancel", "delete", "timeout", "kill -9"])
def test_the_whole_process_group_ends_with_its_run(host, serve, agents_file, how):
    server = serve(ARBITER_AGENTS=agents_file) if how == "kill -9" else host
    api = server.api("default")
    stream = api.orchestrate("", "hurried" if how == "timeout" else "family")
    opening, _, text = stream.take(3)
    pids = [int(pid) for pid in text.json["delta"].split()]
    home = f"/v1/requests/{opening.json['request_id']}"
    if how == "timeout":
        assert "timed out after 0.5 s" in done_of(stream)["error"]
    elif how == "kill -9":
        os.kill(server.worker_pids[0], signal.SIGKILL)
    else:
        elsewhere = serve(database=host.database).client(api.key)
        assert all(map(alive, pids))
        answer = elsewhere.delete(home) if how == "delete" else elsewhere.post(f"{home}/cancel")
        assert answer.is_success
    until(lambda: not any(map(alive, pids)), 10)
