"""Publishing from SQL on a slow disk: what writers keep of their commits, and a reader's wait."""

import contextlib
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.databases import FLUSH_SECONDS
from benchmarks.servers import ArbiterOn
from tests.support.postgres import Cluster, sql, sql_session

COMMITS = "Eight SQL writers, 5 ms flush"
DELAY = "From a SQL publish to a reader, 5 ms flush, p50"
PLAIN, OWN, SHARED = "No publish", "Arbiter, a stream each", "Arbiter, one shared stream"
LONE = "Arbiter, a lone writer after a pause"
SECONDS = 4


def _write(database, stream, pause):
    """Commit orders for a while, each with an event if there is a stream, and count them."""
    count, until = 0, time.monotonic() + SECONDS
    with sql_session(database) as cursor:
        while time.monotonic() < until:
            cursor.execute("BEGIN; INSERT INTO orders DEFAULT VALUES")
            if stream:
                cursor.execute("SELECT arbiter.publish(%s, %s)", [stream, str(time.monotonic())])
            cursor.execute("COMMIT")
            count += 1
            time.sleep(pause)
    return count


def _median_ms(events):
    delays = []
    for event in events:
        if event.event == "last":
            break
        delays.append(time.monotonic() - event.json)
    return 1000 * statistics.median(delays)


def _measure(database, api, streams, pause=0):
    """Return the writers' commits a second, and the median delay of the first one's reader."""
    with (
        api.follow(f"/v1/streams/{streams[0]}/sse") as events,
        ThreadPoolExecutor(len(streams) + 1) as pool,
    ):
        reading = streams[0] and pool.submit(_median_ms, events)
        commits = sum(pool.map(lambda stream: _write(database, stream, pause), streams))
        if reading:
            sql(database, "SELECT arbiter.publish(%s, '0', 'last')", [streams[0]])
        return commits / SECONDS, reading and reading.result()


def from_sql(bench):
    report = bench.report
    with contextlib.closing(Cluster(slow_disk=True)) as cluster:
        database = cluster.new_database()
        sql(database, "CREATE TABLE orders (id bigserial PRIMARY KEY)")
        cluster.flush_seconds = FLUSH_SECONDS
        with ArbiterOn(bench.folder, database) as server:
            for turn in bench.rounds:
                cases = {
                    PLAIN: [None] * 8,
                    OWN: [f"own{turn}-{n}" for n in range(8)],
                    SHARED: [f"shared{turn}"] * 8,
                }
                for system, streams in cases.items():
                    commits, delay = _measure(database, server.api, streams)
                    report.note(COMMITS, "commits/s", system, commits)
                    if delay:
                        report.note(DELAY, "ms", system, delay)
                _, delay = _measure(database, server.api, [f"lone{turn}"], pause=0.2)
                report.note(DELAY, "ms", LONE, delay)
    report.ratio(COMMITS, OWN, PLAIN, "≥", 0.8)
    report.target(f"{DELAY}, ms", report.works[DELAY].median(OWN), "≤", 50)
