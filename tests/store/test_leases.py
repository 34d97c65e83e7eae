from arbiter.store.append import Change, Write
from arbiter.store.leases import WorkerLease, lapsed_streams
from arbiter.store.streams import StreamRef
from tests.support.postgres import sql


def own(log, name, **owner):
    write = Write(StreamRef("t", "test", name), lambda _, s: Change(s._replace(**owner)), True)
    log.append(write)


def pass_time(database, seconds, watched):
    ms = {"ms": seconds * 1000}
    sql(database, "UPDATE arbiter.workers SET renewed_at = renewed_at - %(ms)s", ms)
    sql(database, "UPDATE arbiter.streams SET updated_at = updated_at - %(ms)s", ms)
    sql(database, "UPDATE arbiter.pulse SET unbroken_since = unbroken_since - %(ms)s", ms)
    seen = "arbiter.now_ms()" if watched else "seen_at - %(ms)s"
    sql(database, f"UPDATE arbiter.pulse SET seen_at = {seen}", ms)


def lapsed(log, leases):
    living = {lease for (lease,) in log.db.query("SELECT id FROM arbiter.workers")}
    producers = {stream.ref.name for stream in lapsed_streams(log.db, "test")}
    return producers | {name for name, lease in leases.items() if lease not in living}


def test_an_outage_counts_against_no_owner_and_watched_time_does(log, database):
    watcher, silent = WorkerLease(log.db, 10), WorkerLease(log.db, 10)
    watcher.acquire()
    silent.acquire()
    leases = {"watcher's": watcher.id, "silent's": silent.id}
    own(log, "producer's", lease_seconds=10)

    pass_time(database, 600, watched=False)
    assert lapsed(log, leases) == set()
    watcher.renew()
    assert lapsed(log, leases) == set()

    pass_time(database, 11, watched=True)
    watcher.renew()
    assert lapsed(log, leases) == {"silent's", "producer's"}

    lost = silent.id
    silent.renew()
    assert silent.id != lost and "silent's" in lapsed(log, leases)


def test_another_workers_slow_commit_does_not_hold_up_a_renewal(log, database):
    lease = WorkerLease(log.db, 10)
    lease.acquire()
    pass_time(database, 5, watched=True)
    with log.db.transaction() as slow:
        slow.query("UPDATE arbiter.pulse SET seen_at = seen_at")
        lease.renew()
    assert sql(database, "SELECT arbiter.now_ms() - renewed_at < 5000 FROM arbiter.workers") == [
        (True,)
    ]


def test_a_new_run_is_not_given_to_a_lease_that_was_swept_meanwhile(log, database):
    lease = WorkerLease(log.db, 10)
    lease.acquire()
    sql(database, "DELETE FROM arbiter.workers")
    assert lapsed(log, {"new": lease.fresh_id()}) == set()
