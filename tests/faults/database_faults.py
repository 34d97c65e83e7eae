"""What can befall Postgres, its standby, and the way to them."""

import contextlib
import time

import psycopg2

from arbiter.concurrency.failures import LOG_EVERY_SECONDS
from tests.faults.databases import FLUSH_SECONDS, LOOKUP_SECONDS
from tests.faults.history import NO_SPACE, Aftermath
from tests.faults.stage import LEASE_SECONDS
from tests.faults.workload import AWAY_SECONDS, STAY_SECONDS
from tests.support.waiting import until


def _outage(stage, end_postgres):
    with stage.harming():
        end_postgres()
        time.sleep(stage.chance.choice([0, 1, LEASE_SECONDS + 1]))
        stage.databases.primary.start()


def crash_postgres(stage):
    _outage(stage, stage.databases.primary.stop)


def kill_postgres(stage):
    _outage(stage, stage.databases.primary.kill)


def slow_disk(stage):
    with stage.harming():
        stage.databases.primary.flush_seconds = stage.chance.choice([0.1, 0.5, 2])
        time.sleep(LEASE_SECONDS + 0.5)
        stage.databases.primary.flush_seconds = FLUSH_SECONDS


def full_disk(stage):
    """For 3 s from the first refusal. Every other time, a checkpoint makes Postgres panic."""
    primary, logged, began = stage.databases.primary, stage.log_from_now(), time.monotonic()
    with stage.harming(), primary.log_path.open(errors="replace") as log:
        log.read()
        with primary.disk_full():
            until(lambda: NO_SPACE in log.read(), what="Postgres to run out of space")
            time.sleep(2)
            if len(stage.disk_logs) % 2:
                with contextlib.suppress(psycopg2.Error):
                    primary.sql("CHECKPOINT")
            time.sleep(1)
        stage.databases.revive()
        stage.exercised["full disks at which Postgres panicked"] += "PANIC" in log.read()
    stage.recover()
    # A worker names a cause once a minute, so the fault before may have been its turn.
    recent = [text for at, text in stage.disk_logs if at > began - LOG_EVERY_SECONDS]
    stage.disk_logs.append((time.monotonic(), text := logged()))
    stage.aftermaths.append(Aftermath(log="".join([*recent, text])))


def kill_connections(stage):
    kill = """SELECT pg_terminate_backend(pid) FROM pg_stat_activity
              WHERE application_name LIKE 'arbiter%'"""
    with stage.harming():
        until(lambda: stage.databases.sql(kill), what="a connection to kill")


def half_open_connections(stage):
    with stage.harming():
        for host in stage.databases.hosts:
            host.silence()
        time.sleep(7)  # Until the deadline of every statement has passed.
        for host in stage.databases.hosts:
            host.cut(only_silent=True)  # As the kernel does in the end.


def lose_commit_answers(stage):
    hosts = stage.databases.hosts
    with stage.harming():
        for host in hosts:  # Either may be the one in use.
            host.answers_to_lose = 4
        until(lambda: any(host.answers_to_lose <= 0 for host in hosts))
        for host in hosts:
            host.answers_to_lose = 0


def slow_lookup(stage):
    """One worker must look a name up for longer than its lease, and has to go on renewing that."""
    databases = stage.databases
    listeners = "SELECT pid FROM pg_stat_activity WHERE application_name = 'arbiter listener'"
    with stage.keeping_leases():
        databases.lookup.seconds = LEASE_SECONDS + 1.5
        listener = stage.chance.choice(databases.sql(listeners))
        databases.sql("SELECT pg_terminate_backend(%s)", listener)
        time.sleep(databases.lookup.seconds)
        databases.lookup.seconds = LOOKUP_SECONDS


def silent_first_host(stage):
    """Every worker has to find the second host, while the first accepts and never answers."""
    first, second = stage.databases.hosts
    with stage.harming():
        second.move_to(None)  # Workers that moved there the last time would notice nothing.
        stage.settled_leases()
        first.black_hole = True
        first.cut()
        # A worker that was just connecting tries the second host at once. If it got in, this would
        # be no outage, and the others' short leases would rightly end while they wait at the first.
        time.sleep(LEASE_SECONDS)
        second.move_to(first.target)
        stage.recover()
        stage.settled_leases()
        first.black_hole = False
        first.cut()


def lag_standby(stage):
    stage.databases.wait_for_replay_from_standby()
    with stage.databases.standby.replay_paused():
        for _ in range(2):  # Readers reach its end, and then pass it.
            stage.recover()
            time.sleep(STAY_SECONDS + AWAY_SECONDS)


def kill_standby(stage):
    stage.databases.wait_for_replay_from_standby()
    logged = stage.log_from_now()
    stage.databases.standby.kill()
    until(lambda: "The standby is away" in logged(), 60, "a replay to miss the standby")
    stage.recover()
    stage.databases.standby.start()
    stage.databases.wait_for_replay_from_standby()


def promote_standby(stage):
    stage.databases.primary.make_standby_synchronous()
    stage.recover()
    with stage.harming():
        stage.databases.fail_over()
    stage.recover()
    stage.databases.rebuild_standby()
    stage.databases.wait_for_replay_from_standby()
