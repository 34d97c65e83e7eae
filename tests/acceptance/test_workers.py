"""How a worker comes and goes."""

import time

import httpx
import pytest

from tests.support.waiting import until


def test_a_worker_that_is_slow_to_connect_answers_and_is_not_killed(serve, proxy, tmp_path):
    (config := tmp_path / "hooks.py").write_text("from arbiter.server.hooks import *")
    proxy.black_hole = True
    server = serve(
        DATABASE_URL=f"{proxy.url}?connect_timeout=120",
        flags=["-c", config, "--timeout", "3"],
        ready_path="/healthz",
    )
    workers = server.worker_pids
    time.sleep(3)  # gunicorn's timeout must pass.
    proxy.black_hole = False
    proxy.cut()
    until(lambda: httpx.get(f"{server.url}/readyz", timeout=20).status_code == 200)
    assert server.worker_pids == workers and "TIMEOUT" not in server.log
    assert "Waiting for the database" in server.log


@pytest.mark.parametrize("worker_class", ["arbiter.server.worker.Worker", "gevent"])
def test_a_worker_that_retires_closes_its_idle_connections_and_no_other(serve, worker_class):
    server = serve(flags=["-k", worker_class, "--keep-alive", "75", "--max-requests", "20"])
    api, [old] = server.api(), server.worker_pids
    body = b'{"data": 1}'
    head = f"POST /v1/streams/s/events HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {api.key}\r\n"
    with api.socket("/healthz") as idle, api.socket("/healthz") as busy:
        for sock in (idle, busy):
            sock.settimeout(10)
            until(lambda: b'"ok"' in sock.recv(1000))  # noqa: B023
        busy.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode())
        until(lambda: "Autorestarting" in server.log or not httpx.get(f"{server.url}/healthz"))
        assert idle.recv(1000) == b""
        busy.sendall(body)
        assert busy.recv(1000).startswith(b"HTTP/1.1 201")
        until(lambda: old not in server.worker_pids, 10)  # `busy` has become idle in its turn.
    assert server.probe()["pid"] != old and "Traceback" not in server.log
