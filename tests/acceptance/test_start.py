import contextlib
import os
import re
import signal
import socket
import subprocess
import sys

import pytest

from tests.support.postgres import postmaster
from tests.support.server import ARBITER, Server, cli, environment
from tests.support.waiting import alive, free_port, until


@contextlib.contextmanager
def embedded(folder, plain_gunicorn=False):
    server = Server(None, 2, "wsgi:app", ARBITER_DATA_DIR=folder)
    if not plain_gunicorn:
        server.command = [ARBITER, "serve", "--first-key", "--port", str(server.port)]
    try:
        yield server.start()
    finally:
        server.close()
        cli("migrate", ARBITER_DATA_DIR=folder)  # As its last user, this stops a stray Postgres.


def test_the_first_start_prints_a_curl_line_that_works_and_the_second_prints_none(data_dir):
    folder = data_dir / ("deep folder " * 10).strip() / "data"
    with embedded(folder) as server:
        curl = until(lambda: re.search(r"curl .*", server.log))[0]
        assert b'"content":"Hello from Arbiter"' in subprocess.check_output(curl, shell=True)
        assert (folder / "postgres").stat().st_mode & 0o777 == 0o700
        pid = postmaster(folder)
        assert server.stop(signal.SIGINT) == 0
        until(lambda: not alive(pid))
        assert server.start().log.count("curl ") == 1 and "Traceback" not in server.log


def test_the_embedded_postgres_is_shared_and_survives_any_kill(data_dir):
    with embedded(data_dir, plain_gunicorn=True) as server:
        api = server.client(
            cli("keys", "create", ARBITER_DATA_DIR=data_dir).stdout.decode().strip()
        )
        request_id = list(api.orchestrate("kept"))[-1].json["request_id"]
        url = f"postgresql://postgres@/postgres?host={data_dir}/postgres"
        assert b"default" in cli("keys", "list", DATABASE_URL=url).stdout
        os.kill(postmaster(data_dir), signal.SIGKILL)
        until(lambda: "The database is back" in server.log or "LISTEN was cut" in server.log)
        until(lambda: api.get("/readyz").status_code == 200)
        server.kill()
        os.kill(postmaster(data_dir), signal.SIGKILL)
        server.start()
        assert list(api.follow(f"/v1/requests/{request_id}/events"))[-1].json["content"] == "kept"
        pid = postmaster(data_dir)
        server.stop()
        until(lambda: not alive(pid))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"DATABASE_URL": "postgres://me:hunter2@127.0.0.1:{port}/db"}, "DATABASE_URL"),
        ({"DATABASE_URL": "postgres://me:hunter2@127.0.0.1:port/db"}, "DATABASE_URL"),
        ({"DATABASE_URL": "mysql://me:hunter2@127.0.0.1/db"}, "must be a Postgres URL"),
        ({"ARBITER_LISTEN_URL": "postgres://127.0.0.1:{port}/db"}, "ARBITER_LISTEN_URL"),
        ({"ARBITER_LEASE_SECONDS": "soon"}, "ARBITER_LEASE_SECONDS must be a number"),
        ({"ARBITER_HEARTBEAT_SECONDS": "nan"}, "ARBITER_HEARTBEAT_SECONDS must be a number"),
        ({"ARBITER_AGENTS": "/no/such.toml"}, "cannot read /no/such.toml"),
        ({"ARBITER_AGENTS": __file__}, "line 1"),
        ({"DATABASE_URL": "", "ARBITER_DATA_DIR": f"{__file__}/data"}, "ARBITER_DATA_DIR"),
    ],
)
def test_a_bad_set_up_gives_one_clear_line(database, settings, cause):
    settings = {name: value.format(port=free_port()) for name, value in settings.items()}
    result = cli("serve", "--port", free_port(), **{"DATABASE_URL": database} | settings)
    [line] = result.stderr.decode().splitlines()
    assert result.returncode == 1 and cause in line and "hunter2" not in line


def test_a_taken_port_gives_one_clear_line(database):
    with socket.create_server(("127.0.0.1", port := free_port())):
        [line] = cli("serve", "--port", port, DATABASE_URL=database).stderr.decode().splitlines()
    assert f"127.0.0.1:{port}: Address already in use" in line


def test_importing_patches_nothing_and_starts_nothing():
    script = """
import threading, gevent.monkey, psycopg2.extensions, arbiter
arbiter.create_app()
print(gevent.monkey.is_anything_patched(), threading.active_count(),
      psycopg2.extensions.get_wait_callback())"""
    assert subprocess.check_output([sys.executable, "-c", script]) == b"False 1 None\n"


def test_a_postgres_whose_pid_cannot_be_seen_is_shared_and_not_started_twice(data_dir):
    with embedded(data_dir):
        record = data_dir / "postgres/data/postmaster.pid"
        before = record.read_text()
        blind = "import psutil; psutil.Process = lambda pid: int('as from another container')"
        script = f"{blind}; from arbiter.cli import main; main(['keys', 'list'])"
        env = environment(ARBITER_DATA_DIR=data_dir)
        assert b"key_" in subprocess.check_output([sys.executable, "-c", script], env=env)
        assert record.read_text() == before
