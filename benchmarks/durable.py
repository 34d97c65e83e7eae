"""What durable agents cost: a step beside DBOS's, paused runs, and the wait after an answer."""

import contextlib
import http.client
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from arbiter.runs.plans import run_ref
from benchmarks.databases import FLUSH_SECONDS
from benchmarks.servers import Dbos, DurableAgents
from tests.support.postgres import Cluster, sql, sql_session
from tests.support.runs import Watched

ANSWER = "From an answer to the next token, p50"
IDLE = "Idle CPU of a worker and its Postgres"
#: How many runs go at once, and how many steps each takes.
ALONE, TOGETHER = (1, 500), (100, 20)
ANSWERS = 20
PAUSED, IDLE_SECONDS = 100_000, 20

_COPY_STREAM = """
CREATE TEMPORARY TABLE copies (id bigint);
WITH made AS (
    INSERT INTO arbiter.streams (key, name, {columns})
    SELECT new.key, new.name, {columns}
    FROM arbiter.streams, unnest(%(keys)s, %(names)s) AS new (key, name)
    WHERE streams.name = %(original)s RETURNING id)
INSERT INTO copies SELECT id FROM made
"""
_COPY_ROWS = """
INSERT INTO arbiter.{table} (stream_id, {columns})
SELECT copies.id, {columns} FROM copies, arbiter.{table}
WHERE stream_id = (SELECT id FROM arbiter.streams WHERE name = %(original)s)
"""
_NAME_RUNS = "UPDATE arbiter.runs SET request_id = name FROM arbiter.streams WHERE id = stream_id"
_COLUMNS = """SELECT string_agg(quote_ident(column_name), ', ') FROM information_schema.columns
              WHERE table_schema = 'arbiter' AND table_name = %s AND column_name <> ALL(%s)"""


def _ms_for_a_step(server, runs, steps):
    """The time until every run has answered its request, divided by all their steps."""

    def run(_):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, 120)) as to:
            to.request("GET", f"/steps?count={steps}")
            assert f"total {steps * (steps - 1)}" in to.getresponse().read().decode()

    began = time.perf_counter()
    with ThreadPoolExecutor(runs) as pool:
        list(pool.map(run, range(runs)))
    seconds = time.perf_counter() - began
    server.settle()
    return 1000 * seconds / (runs * steps)


def _paused(server, steps):
    run = Watched.start(server.api, "asker", str(steps))
    run.next("run.asked")
    return run


def _ms_to_the_next_token(server):
    run = _paused(server, 10)
    time.sleep(0.05)  # The attempt that asked has gone by then.
    began = time.perf_counter()
    server.api.send_json(f"{run.home}/answers", {"name": "go", "value": "yes"}, 200)
    run.next("text")
    seconds = time.perf_counter() - began
    run.done()
    return 1000 * seconds


def _steps_and_answers(bench, disk, flush_seconds, loads):
    report = bench.report
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(contextlib.closing(Cluster(slow_disk=bool(flush_seconds))))
        ours = stack.enter_context(DurableAgents(bench.folder, cluster.new_database()))
        dbos = stack.enter_context(Dbos(bench.folder, cluster.new_database("template0")))
        if flush_seconds:
            cluster.flush_seconds = flush_seconds
        for runs, steps in loads:
            work = f"A step, {runs} at once, {disk}"
            for server in (ours, dbos):
                _ms_for_a_step(server, runs, 2)  # Opens its connections.
            for _ in bench.short_rounds if runs == 1 else bench.rounds:
                for system, server in [("Arbiter", ours), ("DBOS", dbos)]:
                    report.note(work, "ms", system, _ms_for_a_step(server, runs, steps))
            report.ratio(work, "Arbiter", "DBOS", "≤", 0.5)
        for _ in bench.rounds:
            waits = [_ms_to_the_next_token(ours) for _ in range(ANSWERS)]
            report.note(ANSWER, "ms", f"Arbiter, {disk}", statistics.median(waits))
    report.target(f"{ANSWER}, ms: {disk}", report.works[ANSWER].median(f"Arbiter, {disk}"), "≤", 50)


def _copy_run(database, original, count):
    """Copy a run's rows under new ids, in far less time than so many runs would take."""
    refs = [run_ref("default") for _ in range(count)]
    params = {"original": original, "keys": [r.key for r in refs], "names": [r.name for r in refs]}
    with sql_session(database) as cursor:

        def copy(statement, table, *own_columns):
            [(columns,)] = sql(database, _COLUMNS, [table, list(own_columns)])
            cursor.execute(statement.format(table=table, columns=columns), params)

        copy(_COPY_STREAM, "streams", "id", "key", "name")
        for table in ("events", "runs", "run_inputs", "run_steps"):
            copy(_COPY_ROWS, table, "stream_id")
        cursor.execute(_NAME_RUNS)
    return refs[-1].name


def _cpu_seconds(server, cluster):
    """By pid, for the server and all of its Postgres. psutil would round to a hundredth."""
    [(pid,)] = cluster.sql("SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'")
    seconds = {}
    for parent in (psutil.Process(pid).parent(), psutil.Process(server.master.pid)):
        for process in (parent, *parent.children()):
            with contextlib.suppress(OSError):
                seconds[process.pid] = time.clock_gettime(~process.pid << 3 | 2)  # Its CPU clock.
    return seconds


def _idle(bench):
    """Two servers, each with a Postgres of its own, are watched during the same seconds."""
    none, many, sites = "None paused", f"{PAUSED:,} paused", {}
    with contextlib.ExitStack() as stack:
        for system in (none, many):
            cluster = stack.enter_context(contextlib.closing(Cluster()))
            database = cluster.new_database()
            server = stack.enter_context(DurableAgents(bench.folder, database))
            _ms_to_the_next_token(server)
            if system == many:
                last = _copy_run(database, _paused(server, 1).id, PAUSED - 1)
            sql(database, "VACUUM ANALYZE")
            cluster.sql("CHECKPOINT")
            sites[system] = server, cluster
        for _ in bench.rounds:
            before = {system: _cpu_seconds(*site) for system, site in sites.items()}
            time.sleep(IDLE_SECONDS)
            for system, site in sites.items():
                now = _cpu_seconds(*site)
                used = sum(now[pid] - before[system].get(pid, 0) for pid in now)
                bench.report.note(IDLE, "% of a core", system, 100 * used / IDLE_SECONDS)
        copy = Watched(server.api, last)  # It must be as good as a run that paused by itself.
        server.api.send_json(f"{copy.home}/answers", {"name": "go", "value": "yes"}, 200)
        assert copy.done()["content"] == "yes"
    bench.report.ratio(IDLE, many, none, "≤", 1.1)


def durable(bench):
    _steps_and_answers(bench, "fast disk", 0, [ALONE, TOGETHER])
    _steps_and_answers(bench, "5 ms flush", FLUSH_SECONDS, [TOGETHER])
    _idle(bench)
