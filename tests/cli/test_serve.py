import contextlib
import re
import socket
import subprocess
import sys

import httpx
import pytest
from click.testing import CliRunner

from arbiter.cli.serve import serve, welcome_text
from tests.support.server import ARBITER, Server, cli
from tests.support.waiting import free_port, until


def test_it_listens_on_every_bind_in_gunicorn_cmd_args_and_the_welcome_fits(database, tmp_path):
    with contextlib.closing(server := Server(database, 1)):
        binds = f"--bind unix:{tmp_path}/s -b 127.0.0.1:{server.port}"
        server.command = [ARBITER, "serve", "--first-key", "--workers", "1"]
        server.env["GUNICORN_CMD_ARGS"] = binds
        server.start()
        key = until(lambda: re.search(rf"{server.url}/#key=(\S+)", server.log))[1]
        with httpx.Client(transport=httpx.HTTPTransport(uds=f"{tmp_path}/s")) as local:
            assert local.get("http://localhost/readyz").status_code == 200
        curl = re.search(r"curl .*", welcome_text(key, [f"{tmp_path}/s"], tls=False))[0]
        assert b'"content":"Hello from Arbiter"' in subprocess.check_output(curl, shell=True)


@pytest.mark.parametrize(
    ("host", "tls", "url"),
    [("0.0.0.0", False, "http://127.0.0.1:81"), ("::", True, "https://[::1]:81")],
)
def test_the_welcome_names_an_address_that_can_be_opened(host, tls, url):
    assert f" {url}/#key=k" in welcome_text("k", [(host, 81)], tls)


@pytest.mark.parametrize(
    ("binds", "flags", "said"),
    [
        ("-b 127.0.0.1:{free} -b 127.0.0.1:{taken}", "", ":{taken}: Address already in use"),
        ("-b unix:{folder}/taken", "", "/taken: Address already in use; see --bind in GUNICORN"),
        ("-b unix:{folder}/no/s", "", "/no/s: No such file or directory"),
        ("-b 127.0.0.1:http", "", "'http' is not a valid port number"),
        ("-b unix:{folder}/no/s", "--port {taken}", ":{taken}: Address already in use; see --host"),
    ],
)
def test_the_address_that_would_be_used_is_checked(database, tmp_path, binds, flags, said):
    taken = free_port()
    with (
        socket.create_server(("127.0.0.1", taken)),
        socket.create_server(f"{tmp_path}/taken", family=socket.AF_UNIX),
    ):
        values = {"taken": taken, "free": free_port(), "folder": tmp_path}
        binds, flags, said = (each.format(**values) for each in (binds, flags, said))
        result = cli("serve", *flags.split(), DATABASE_URL=database, GUNICORN_CMD_ARGS=binds)
    [line] = result.stderr.decode().splitlines()
    assert result.returncode == 1 and said in line


@pytest.mark.parametrize(
    ("flags", "env", "bind"),
    [
        ("", {"PORT": ""}, "127.0.0.1:8000"),
        ("", {"PORT": "81"}, "0.0.0.0:81"),
        ("--host ::1", {"PORT": "81"}, "[::1]:81"),
        ("--port 82", {"PORT": "x"}, "127.0.0.1:82"),
        ("", {"PORT": "81", "GUNICORN_CMD_ARGS": "--bind unix:s"}, "unix:s"),
        ("--port 8000", {"GUNICORN_CMD_ARGS": "--bind unix:s"}, "127.0.0.1:8000"),
    ],
)
def test_a_flag_beats_gunicorn_cmd_args_which_beats_port(monkeypatch, flags, env, bind):
    bound = []
    monkeypatch.setattr(
        "arbiter.cli.serve.check_addresses", lambda cfg, _: sys.exit(bound.extend(cfg.bind))
    )
    CliRunner().invoke(serve, flags.split(), env=env)
    assert bound == [bind]


def test_a_port_that_is_no_number_is_named():
    error = CliRunner().invoke(serve, env={"PORT": "tcp://10.0.0.1:80"}).exception
    assert str(error) == "PORT must be a number from 1 to 65535, not 'tcp://10.0.0.1:80'"
