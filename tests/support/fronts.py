"""Real nginx in front of the servers, and real PgBouncer in front of Postgres."""

import contextlib
import os
import re
import shutil
import subprocess
from types import SimpleNamespace

from tests.support.postgres import open_folder
from tests.support.server import ROOT
from tests.support.waiting import accepts, free_port, program, until


@contextlib.contextmanager
def _running(command, port, folder):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: process.poll() is not None or accepts(port))
            assert process.poll() is None, f"{command} failed"
            yield
        finally:
            process.terminate()
    shutil.rmtree(folder)


@contextlib.contextmanager
def nginx(*servers):
    """The site that we ship, with only its addresses and log folder changed."""
    binary, folder, port = program("nginx"), open_folder(), free_port()
    site = (ROOT / "deploy/nginx.conf").read_text()
    [line] = re.findall(r"server 127.0.0.1:8000.*", site)
    site = site.replace(line, "\n".join(line.replace("8000", str(each.port)) for each in servers))
    site = site.replace("listen 80", f"listen 127.0.0.1:{port}").replace(
        "/var/log/nginx", str(folder)
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (config := folder / "nginx.conf").write_text(
        f"daemon off; pid {folder}/pid; events {{}} http {{ access_log off; {scratch}\n{site} }}"
    )
    with _running([binary, "-e", folder / "main.log", "-c", config], port, folder):
        yield SimpleNamespace(
            url=f"http://127.0.0.1:{port}",
            logs=lambda: "".join(path.read_text() for path in folder.glob("*.log")),
        )


@contextlib.contextmanager
def pgbouncer(url):
    """The URL of the same database, through transaction pooling."""
    binary, folder, port = program("pgbouncer"), open_folder(), free_port()
    target, name = re.search(r":(\d+)/(.*)", url).groups()
    (config := folder / "pgbouncer.ini").write_text(
        f"[databases]\n{name} = host=127.0.0.1 port={target} user=postgres\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = any\npool_mode = transaction\n"
    )
    with _running([binary, *(["-u", "nobody"] * (os.geteuid() == 0)), config], port, folder):
        yield url.replace(f":{target}/", f":{port}/")
