"""Arbiter on a Postgres like its users': a slow disk, a standby, and a long dump."""

import contextlib
import statistics
import subprocess
import sys
import time
from dataclasses import replace

import psutil

from benchmarks import backlogs
from benchmarks.load import drive
from benchmarks.servers import ArbiterOn
from tests.support.dialects import NamedStream
from tests.support.postgres import Cluster, sql, sql_session
from tests.support.server import ROOT, environment

FLUSH_SECONDS = 0.005
HOSTS = "Eight host processes, 5 ms flush"
WORKERS = "Commits of appends, 5 ms flush"
STANDBY = "The primary's CPU time for a replay of a million events"
SNAPSHOT = "An append under a held snapshot"


def wal_bytes(database):
    """How much WAL the cluster has written."""
    return int(sql(database, "SELECT pg_current_wal_insert_lsn() - '0/0'")[0][0])


@contextlib.contextmanager
def host_processes(database, count):
    """A function that has each commit to its stream for so many seconds, and sums their commits."""

    def commit(streams, seconds):
        for process, stream in zip(processes, streams, strict=True):
            print(stream, seconds, file=process.stdin, flush=True)
        return sum(int(process.stdout.readline()) for process in processes)

    sql(database, "CREATE TABLE IF NOT EXISTS orders (id bigserial PRIMARY KEY)")
    command = [sys.executable, ROOT / "benchmarks/host.py", database]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(subprocess.Popen(command, env=environment(), **pipes))
            for _ in range(count)
        ]
        yield commit


def slow_disk(bench):
    report, seconds = bench.report, 4
    cases = {
        "No publish": ["-"] * 8,
        "Arbiter, a stream each": [f"own{n}" for n in range(8)],
        "Arbiter, one shared stream": ["shared"] * 8,
    }
    with contextlib.closing(Cluster(slow_disk=True)) as cluster:
        database = cluster.new_database()
        cluster.flush_seconds = FLUSH_SECONDS
        with host_processes(database, 8) as commit:
            commit(cases["Arbiter, a stream each"], 1)
            for _ in bench.rounds:
                for system, streams in cases.items():
                    report.note(HOSTS, "commits/s", system, commit(streams, seconds) / seconds)
        for workers, system in [(1, "Arbiter, one worker"), (4, "Arbiter, four workers")]:
            with ArbiterOn(bench.folder, database, workers) as server:
                for _ in bench.rounds:
                    sql(database, "TRUNCATE arbiter.events")
                    result = drive(server.fresh(), writers=32, streams=32, seconds=seconds)
                    [(commits,)] = sql(
                        database, "SELECT count(DISTINCT xmin::text) FROM arbiter.events"
                    )
                    report.note(WORKERS, "commits/s", system, commits / result.seconds)
    report.ratio(HOSTS, "Arbiter, a stream each", "No publish", "≥", 0.8)
    report.ratio(WORKERS, "Arbiter, four workers", "Arbiter, one worker", "≥", 1.5)


def _cpu_seconds(cluster):
    """Of the processes that serve Arbiter."""
    pids = cluster.sql("SELECT pid FROM pg_stat_activity WHERE application_name LIKE 'arbiter%'")
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for (pid,) in pids)


def standby(bench):
    count, alone, helped = 1_000_000, "Arbiter, no standby", "Arbiter, with a standby"
    with contextlib.ExitStack() as stack:
        primary = stack.enter_context(contextlib.closing(Cluster()))
        database = primary.new_database()
        plain = stack.enter_context(ArbiterOn(bench.folder, database))
        target = backlogs.named(plain, "million", count)
        sql(database, "VACUUM ANALYZE")
        copy = stack.enter_context(contextlib.closing(Cluster(copy_of=primary)))
        replica = copy.url(database.rpartition("/")[2])
        other = stack.enter_context(ArbiterOn(bench.folder, database, ARBITER_REPLICA_URL=replica))
        targets = {alone: target, helped: replace(target, port=other.port)}
        for each in targets.values():
            drive(each, readers=1, stored=count)
        for _ in bench.rounds:
            for system, each in targets.items():
                before = _cpu_seconds(primary)
                drive(each, readers=1, stored=count)
                bench.report.note(STANDBY, "ms", system, 1000 * (_cpu_seconds(primary) - before))
    bench.report.ratio(STANDBY, helped, alone, "≤", 0.2)


#: Each commit leaves a version of the stream's row, as an append does, in far less time.
_COMMITS = """DO $$ DECLARE row tid := (SELECT ctid FROM arbiter.streams); BEGIN
    FOR n IN 1..200000 LOOP
        SET LOCAL synchronous_commit = off; SET LOCAL enable_seqscan = off;
        UPDATE arbiter.streams SET updated_at = updated_at WHERE ctid = row RETURNING ctid INTO row;
        COMMIT;
    END LOOP; END $$"""


def snapshot(bench):
    def measure(system):
        for _ in bench.rounds:
            times = []
            for _ in range(300):
                began = time.perf_counter()
                stream.write("a")
                times.append(time.perf_counter() - began)
            bench.report.note(SNAPSHOT, "mean ms", system, 1000 * statistics.mean(times))

    before, after = "Arbiter, at first", "Arbiter, after 200,000 commits"
    with contextlib.closing(Cluster()) as cluster:
        database = cluster.new_database()
        with ArbiterOn(bench.folder, database) as server, sql_session(database) as dump:
            stream = NamedStream(server.api)
            stream.write("a")
            dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM arbiter.events")
            measure(before)
            sql(database, _COMMITS)
            measure(after)
    bench.report.ratio(SNAPSHOT, after, before, "≤", 1.5)
