"""Stored events to replay."""

import re
import subprocess

from benchmarks.load import text_of
from tests.support.dialects import NamedStream
from tests.support.postgres import sql

EVENTS = 200_000


def named(arbiter, name, count):
    stream = NamedStream(arbiter.api, name)
    for start in range(0, count, 5000):
        stream.write(*map(text_of, range(start, start + 5000)))
    return arbiter.reading(stream.path)


def missed(arbiter, streams, events):
    """Streams that each have one event that their reader has seen, and so many that it has not."""
    texts = ["seen", *map(text_of, range(events))]
    for first in range(0, streams, 50):
        names = [f"missed-{number:04}" for number in range(first, first + 50)]
        batch = [{"stream": name, "data": {"text": text}} for name in names for text in texts]
        arbiter.api.send_json("/v1/events", batch)
    settle(arbiter)
    return arbiter.reading("/v1/streams/missed-#/sse?last_event_id=1")


def plain_table(cluster, database):
    """The same rows in a table with no index. The result times psql's COPY of it, in seconds."""

    def copy():
        printed = subprocess.check_output(command, text=True)
        return float(re.search(r"Time: ([\d.]+)", printed)[1]) / 1000

    sql(database, "CREATE TABLE plain AS SELECT seq, type, data FROM arbiter.events ORDER BY seq")
    sql(database, "VACUUM ANALYZE")
    steps = [r"\o /dev/null", "COPY plain TO STDOUT", r"\timing on", "COPY plain TO STDOUT"]
    command = [cluster.program("psql"), "-Xq", database, *(f"--command={step}" for step in steps)]
    return copy


def settle(arbiter):
    """So that no vacuum or checkpoint of the filling falls into a measurement."""
    arbiter.psql("VACUUM ANALYZE", "CHECKPOINT")
