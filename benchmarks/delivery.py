"""The way of a hint: from a commit in one process to a reader in another, beside the release."""

import contextlib
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.databases import host_processes
from tests.support.postgres import Cluster
from tests.support.release import LATEST, checkout, released_server
from tests.support.server import Server

FROM_WORKER = "From an append to another worker's reader, p50"
FROM_HOST = "From a host's publish to a reader, p50"
NOW, RELEASED = "Arbiter", f"Commit {LATEST}"
WRITES = 150


def _median_ms(api, stream, write):
    def delays(events):
        pairs = zip(range(WRITES), events, strict=False)
        return [time.monotonic() - event.json["at"] for _, event in pairs]

    with api.follow(f"/v1/streams/{stream}/sse") as events, ThreadPoolExecutor(1) as pool:
        reading = pool.submit(delays, events)
        for _ in range(WRITES):
            time.sleep(0.01)
            write(stream)
        return 1000 * statistics.median(reading.result())


def _post(api, stream):
    api.send_json(f"/v1/streams/{stream}/events", {"data": {"at": time.monotonic()}})


def _publish(commit, stream):
    commit([stream], 0)


def delivery(bench):
    versions = {NOW: (Server, None), RELEASED: (released_server, checkout())}
    with contextlib.ExitStack() as stack:
        cluster, ways = stack.enter_context(contextlib.closing(Cluster())), []
        for system, (new_server, package) in versions.items():
            database = cluster.new_database("template0")
            reading, writing = (
                stack.enter_context(contextlib.closing(new_server(database))).start()
                for _ in range(2)
            )
            writer = writing.api("default")
            api = reading.client(writer.key)
            commit = stack.enter_context(host_processes(database, 1, PYTHONPATH=package))
            ways += [(FROM_WORKER, system, api, partial(_post, writer))]
            ways += [(FROM_HOST, system, api, partial(_publish, commit))]
        for number, (work, system, api, write) in enumerate(ways * len(bench.rounds)):
            bench.report.note(work, "ms", system, _median_ms(api, f"s{number}", write))
    for work in (FROM_WORKER, FROM_HOST):
        bench.report.ratio(work, NOW, RELEASED, "≤", 1)
