import re
import subprocess
import sys
import zipfile

import pytest

from tests.support.server import ROOT, Server, cli
from tests.support.sse import text_of
from tests.support.waiting import until


@pytest.mark.timeout(400)
def test_the_wheel_alone_runs_the_main_job(tmp_path, data_dir):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    [wheel] = tmp_path.glob("*.whl")
    assert "arbiter/py.typed" in zipfile.ZipFile(wheel).namelist()
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    pip = [sys.executable, "-m", "pip", "--python", "venv/bin/python"]
    run(*pip, "install", "--no-compile", "-c", ROOT / "requirements.txt", wheel)
    server = Server(None, 2, ARBITER_DATA_DIR=data_dir)
    server.command = [
        tmp_path / "venv/bin/arbiter",
        "serve",
        "--first-key",
        f"--port={server.port}",
    ]
    server.cwd = tmp_path
    try:
        api = server.start().client(until(lambda: re.search(r"atr_\w+", server.log))[0])
        served = ("/", "/console/main.js", "/arbiter.js", "/openapi.json")
        assert all(api.get(path).is_success for path in served)
        with api.orchestrate("one two three four five") as stream:
            seen = stream.take(4)
        path = f"/v1/requests/{seen[0].json['request_id']}/events"
        assert (
            text_of([*seen, *api.follow(path, since_seq=seen[-1].id)]) == "one two three four five"
        )
    finally:
        server.close()
        cli("migrate", ARBITER_DATA_DIR=data_dir)  # As its last user, this stops Postgres.
