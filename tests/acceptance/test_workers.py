"""How a worker comes and goes."""

import time

import httpx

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
