"""Real gunicorn, in a process group of its own."""

import contextlib
import os
import secrets
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import psutil

from tests.support.postgres import new_key
from tests.support.sse import Api
from tests.support.waiting import alive, free_port, until

ROOT = Path(__file__).parents[2]
ARBITER = str(Path(sys.executable).with_name("arbiter"))


def environment(**settings):
    """Ours, without any Arbiter settings that the developer has."""
    ours = ("ARBITER_", "DATABASE_URL", "GUNICORN_", "WEB_CONCURRENCY", "PORT", "OTEL_")
    ours += ("PYTHONDONTWRITEBYTECODE",)  # Each of several hundred processes would compile anew.
    kept = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    return kept | {name: str(value) for name, value in settings.items() if value is not None}


class Server:
    def __init__(
        self,
        database,
        workers=1,
        app="tests.support.app:app",
        flags=(),
        flask_run=False,
        ready_path="/readyz",
        **settings,
    ):
        self.database, self.workers, self.port = database, workers, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.command = [sys.executable, "-m", "gunicorn", "-b", f"127.0.0.1:{self.port}"]
        self.command += ["-w", str(workers), *flags, app]
        self.env = environment(**{"DATABASE_URL": database} | settings)
        if flask_run:
            self.command = [sys.executable, "-m", "flask", "--app", app, "run", f"-p{self.port}"]
            self.workers = 0
        self.cwd, self.ready_path = ROOT, ready_path
        self.process = None
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._clients = []

    def start(self):
        self.process = subprocess.Popen(
            self.command,
            cwd=self.cwd,
            env=self.env,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,
        )
        until(self._ready, 60, "the server to start")
        return self

    def _ready(self):
        assert self.process.poll() is None, self.log
        with contextlib.suppress(httpx.TransportError):
            ready = httpx.get(self.url + self.ready_path, verify=False).status_code == 200
            return ready and len(self.worker_pids) >= self.workers

    @property
    def log(self):
        return os.pread(self._log.fileno(), 2**26, 0).decode(errors="replace")

    @property
    def worker_pids(self):
        pids = []
        for child in psutil.Process(self.process.pid).children():
            with contextlib.suppress(psutil.Error):
                if child.status() != psutil.STATUS_ZOMBIE:
                    pids.append(child.pid)
        return sorted(pids)

    def api(self, tenant=None, **options):
        """A client with a new key, by default of a new tenant."""
        tenant = tenant or f"t{secrets.token_hex(4)}"
        return self.client(new_key(self.database, tenant, **options), tenant)

    def client(self, key=None, tenant=None):
        self._clients.append(Api(self.url, key, tenant))
        return self._clients[-1]

    def probe(self, path=""):
        return httpx.get(f"{self.url}/probe{path}", verify=False, timeout=30).json()

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(40)

    def kill(self):
        if self.process.poll() is None:
            family = [psutil.Process(pid) for pid in self.worker_pids]
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            until(lambda: not any(alive(member.pid) for member in family))

    def kill_workers(self):
        """The master keeps the port, and starts others."""
        for pid in (pids := self.worker_pids):
            os.kill(pid, signal.SIGKILL)
        until(lambda: not any(map(alive, pids)))

    def restart(self):
        self.stop()
        return self.start()

    def close(self):
        for client in self._clients:
            client.close()
        if self.process:
            self.kill()
        print(self.log, file=sys.stderr)
        self._log.close()


def megabytes(pid):
    return psutil.Process(pid).memory_info().rss / 2**20


def cli(*arguments, stdin=None, **settings):
    command, env = [ARBITER, *map(str, arguments)], environment(**settings)
    return subprocess.run(command, env=env, input=stdin, capture_output=True, timeout=120)


def reach(api):
    """The settings with which a command finds this client's server."""
    return {"ARBITER_URL": api.base_url, "ARBITER_KEY": api.key}
