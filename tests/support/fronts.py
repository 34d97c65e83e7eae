"""Real nginx in front of the servers, and real PgBouncer in front of Postgres."""

import contextlib
import os
import re
import shutil
import subprocess
from types import SimpleNamespace

from tests.support.folders import open_folder
from tests.support.receiver import Receiver
from tests.support.server import ROOT
from tests.support.waiting import accepts, free_port, missing, program, until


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
def nginx(*servers, rules=None, upstream=None):
    """The site that we ship, with only its addresses and log folder changed.

    `rules` take the place of its body limit, so with "" the limit is nginx's own 1 MiB. With an
    `upstream` the site is a bare `proxy_pass` to that, which speaks HTTP/1.0 as nginx's default is.
    """
    binary, folder, port = program("nginx"), open_folder(), free_port()
    site = (ROOT / "deploy/nginx.conf").read_text()
    if rules is not None:
        site = site.replace("client_max_body_size 17m;", rules)
    [line] = re.findall(r"server 127.0.0.1:8000.*", site)
    site = site.replace(line, "\n".join(line.replace("8000", str(each.port)) for each in servers))
    if upstream:
        passing = f"proxy_pass {upstream}; proxy_http_version 1.0;"
        site = f"server {{ listen 80; location / {{ {passing} }} }}"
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
def compressing_proxy(server):
    """A proxy under node that compresses as Next.js does, with the `compression` package."""
    binary, port, folder = program("node"), free_port(), ROOT / "tests/node"
    if not (folder / "node_modules/compression").exists():
        missing("the compression package is not installed: run `npm ci` in tests/node")
    command = [binary, folder / "compressing-proxy.js", str(port), str(server.port)]
    with _running(command, port, open_folder()):
        yield SimpleNamespace(url=f"http://127.0.0.1:{port}")


def scripted_proxy(api, script):
    """For POSTs. `script(request, forward)` returns a status, or else what `forward()` does."""

    def answer(request, sock):
        def forward():
            names = ("Content-Type", "Idempotency-Key")
            headers = {name: request.headers.get(name, "") for name in names}
            return api.post(request.path, content=request.body, headers=headers)

        if isinstance(reply := script(request, forward), int):
            return reply
        head = f"HTTP/1.0 {reply.status_code} -\r\nContent-Type: application/json\r\n\r\n"
        return sock.sendall(head.encode() + reply.content)

    return Receiver(answer)


@contextlib.contextmanager
def pgbouncer(url, mode="transaction"):
    """The URL of the same database, through PgBouncer."""
    binary, folder, port = program("pgbouncer"), open_folder(), free_port()
    target, name = re.search(r":(\d+)/(.*)", url).groups()
    (config := folder / "pgbouncer.ini").write_text(
        f"[databases]\n{name} = host=127.0.0.1 port={target} user=postgres\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = any\npool_mode = {mode}\n"
    )
    with _running([binary, *(["-u", "nobody"] * (os.geteuid() == 0)), config], port, folder):
        yield url.replace(f":{target}/", f":{port}/")
