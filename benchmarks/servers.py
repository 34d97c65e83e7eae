"""Each server, with one worker, on loopback. `fresh()` names streams that nothing has used."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys

import httpx
import psutil

from arbiter.postgres.embedded import EmbeddedPostgres
from arbiter.server.hooks import worker_class
from benchmarks.load import DATA, PEERS, Target, text_of
from tests.support.postgres import Cluster, debian_binaries, new_key, sql
from tests.support.server import ARBITER, ROOT, cli, environment
from tests.support.sse import Api
from tests.support.waiting import accepts, free_port, program, until

_numbers = itertools.count()


def _name():
    return f"s{next(_numbers)}-#"


class Running(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.port = folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"

    @property
    def worker(self):
        return psutil.Process(self.master.pid).children()[-1]

    def launch(self, command, port=None, cwd=ROOT, ready=lambda: True, **settings):
        """Start a program, and wait until it serves. If it exits, stop with the end of its log."""
        path = self.folder / f"{type(self).__name__}.log"
        log = self.enter_context(path.open("a"))
        command, env = list(map(str, command)), environment(**settings)
        process = subprocess.Popen(command, cwd=cwd, env=env, stdout=log, stderr=log)
        self.callback(process.wait)
        self.callback(process.send_signal, signal.SIGINT)

        def serves():
            if process.poll() is not None:
                self.close()
                sys.exit(f"{type(self).__name__} cannot start:\n{path.read_text()[-3000:]}")
            with contextlib.suppress(httpx.TransportError):
                return accepts(port or self.port) and ready()

        until(serves, 60, command)
        return process

    def gunicorn(self, app, flags, **settings):
        command = [sys.executable, "-m", "gunicorn", "-w", 1, "-b", f"127.0.0.1:{self.port}"]
        # Its port opens before its app has loaded.
        self.master = self.launch(
            [*command, *flags, app], ready=lambda: httpx.get(f"{self.url}/readyz"), **settings
        )


class Arbiter(Running):
    """As shipped, on its embedded Postgres. Only the key's stream limit is lifted."""

    def __enter__(self):
        self._postgres = EmbeddedPostgres(self.folder / "arbiter")
        return self._serve(1, ARBITER_DATA_DIR=self._postgres.folder)

    def _serve(self, workers, **settings):
        command = [ARBITER, "serve", "--workers", workers, "--port", self.port]
        self.master = self.launch(command, **settings)
        key = cli("keys", "create", "--max-streams", 0, **settings).stdout.decode().strip()
        self.api = self.enter_context(Api(self.url, key))
        until(lambda: self.api.metrics()["arbiter_listeners_up"] >= workers)
        return self

    def new_worker(self):
        old = self.worker
        self.master.send_signal(signal.SIGHUP)
        until(lambda: not old.is_running())
        self.api.get("/readyz")

    def psql(self, *statements):
        command = [self._postgres._binaries() / "psql", "-XAtq", "-v", "ON_ERROR_STOP=1"]
        command += ["-h", self._postgres.address["host"], "-U", "postgres"]
        command += [word for statement in statements for word in ("-c", statement)]
        return subprocess.check_output(command, env={"PATH": os.defpath}, text=True)

    def reading(self, path):
        return Target(self.port, path, headers=f"Authorization: Bearer {self.api.key}\r\n")

    def fresh(self):
        home, headers = f"/v1/streams/{_name()}", self.reading("").headers
        return Target(self.port, f"{home}/sse", f"{home}/events", f'{{"data":{DATA}}}', headers)

    def fresh_in_batches(self):
        """Each event names its stream."""
        name, headers = _name(), self.reading("").headers
        event = f'{{"stream":"{name.replace("#", "$$$$")}","data":{DATA}}}'
        return Target(self.port, f"/v1/streams/{name}/sse", "/v1/events", event, headers)


class ArbiterOn(Arbiter):
    """On a database of the benchmark's own."""

    def __init__(self, folder, database, workers=1, **settings):
        super().__init__(folder)
        self._workers, self._settings = workers, {"DATABASE_URL": database, **settings}

    def __enter__(self):
        return self._serve(self._workers, **self._settings)


class Answers(Running):
    """Arbiter with an agent in Python. Only the limit on agents is lifted."""

    app: str

    def __init__(self, folder, database):
        super().__init__(folder)
        self.database = database

    def __enter__(self):
        settings = {"DATABASE_URL": self.database, "ARBITER_MAX_AGENT_RUNS": 10_000}
        self.gunicorn(self.app, [], **settings)
        return self

    def settle(self):
        """Wait until its runs have ended."""
        running = "SELECT FROM arbiter.runs WHERE state <> 'ended'"
        until(lambda: not sql(self.database, running), 120)


class Dbos(Answers):
    """With its default settings. It is built on threads, so its worker has one for each reader."""

    app = "benchmarks.dbos_app:app"

    def __enter__(self):
        flags = ["-c", os.devnull, "--no-control-socket", "-k", "gthread", "--threads", 200]
        settings = {"DATABASE_URL": self.database, "PYTHONPATH": PEERS / "python"}
        self.gunicorn(self.app, flags, **settings)
        return self

    def settle(self):
        running = "SELECT FROM dbos.workflow_status WHERE status = 'PENDING'"
        until(lambda: not sql(self.database, running), 120)


class DurableAgents(Answers):
    """Arbiter with durable agents, and a client that has a key."""

    app = "benchmarks.durable_app:app"

    def __enter__(self):
        super().__enter__()
        self.api = self.enter_context(Api(self.url, new_key(self.database)))
        return self


class StockCluster(Cluster):
    """Debian's Postgres, with its default settings and none of the embedded one's environment."""

    def __init__(self):
        super().__init__(binaries=debian_binaries())

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self._home}"
        command = [self.program("pg_ctl"), "start", "-w", "-D", self._postgres.data, "-o", options]
        self._postgres.run("/usr/bin/env", "-i", *command, "-l", self._home / "log")


class Nchan(Running):
    """In memory. It keeps the last ten messages of a channel, which is its default."""

    def __enter__(self):
        (config := self.folder / "nchan.conf").write_text(
            f"""load_module /usr/lib/nginx/modules/ngx_nchan_module.so;
            daemon off; pid {self.folder}/nginx.pid;
            worker_processes 1; worker_rlimit_nofile 16384;
            events {{ worker_connections 16000; }}
            http {{
                access_log off; client_body_temp_path {self.folder}/body;
                keepalive_requests 10000000;
                server {{
                    listen 127.0.0.1:{self.port} backlog=4096;
                    location ~ /sub/(.*) {{ nchan_subscriber eventsource; nchan_channel_id $1; }}
                    location ~ /pub/(.*) {{ nchan_publisher; nchan_channel_id $1; }}
                }}
            }}"""
        )
        self.launch([program("nginx"), "-e", self.folder / "nchan.log", "-c", config])
        return self

    def fresh(self):
        name = _name()
        return Target(self.port, f"/sub/{name}", f"/pub/{name}")


class FlaskSse(Running):
    """Under the same gunicorn and worker class, with a Redis that stores nothing."""

    def __enter__(self):
        redis = free_port()
        self.launch(
            [program("redis-server"), "--bind", "127.0.0.1", "--port", redis, "--save", ""],
            redis,
            self.folder,
        )
        flags = ["-c", os.devnull, "--no-control-socket", "-k", worker_class]
        flags += ["--worker-connections", 12_000, "--backlog", 4096, "--keep-alive", 60]
        settings = {"REDIS_URL": f"redis://127.0.0.1:{redis}", "PYTHONPATH": PEERS / "python"}
        self.gunicorn("benchmarks.flask_sse_app:app", flags, **settings)
        self.empty_route = Target(self.port, write="/empty")
        return self

    def settle(self):
        """With a new worker: it never notices that the readers of a quiet channel have left."""
        [old] = psutil.Process(self.master.pid).children() or [None]
        if old:
            old.kill()
            until(lambda: not old.is_running())
        httpx.post(f"{self.url}/empty", timeout=30)

    def fresh(self):
        self.settle()
        name = _name()
        return Target(self.port, f"/stream?channel={name}", f"/publish/{name}")


class DurableStreams(Running):
    """Its Node reference server, on files."""

    def __enter__(self):
        options = f"port: {self.port}, host: '127.0.0.1', dataDir: '{self.folder}/durable'"
        script = "import { DurableStreamTestServer } from '@durable-streams/server';"
        script += f"await new DurableStreamTestServer({{{options}, compression: false}}).start()"
        self.launch(["node", "--input-type=module", "-e", script], cwd=PEERS)
        return self

    def filled(self, count):
        """A stream to replay, over SSE and as its plain catch-up read."""
        with httpx.Client(base_url=self.url, timeout=60) as http:
            http.put("/replay", headers={"Content-Type": "application/json"}).raise_for_status()
            for start in range(0, count, 500):
                events = [{"text": text_of(n)} for n in range(start, start + 500)]
                http.post("/replay", json=events).raise_for_status()
        return [Target(self.port, f"/replay?offset=-1{mode}") for mode in ("&live=sse", "")]
