"""No route or background job reads more as the tables grow. Postgres's own plans count the rows."""

import contextlib
import json
import re
from collections import defaultdict

import pytest

from arbiter.conversations.conversation import SEARCHED_CHATS
from arbiter.schedules.history import FEW_CHANGES
from arbiter.streams.listing import BLOCK_IDS, RARE_STREAMS
from tests.support.large_tables import fill
from tests.support.postgres import Cluster, debian_binaries, sql
from tests.support.tour import Tour

pytestmark = pytest.mark.slow

COUNT = 100_000
#: The most rows that all of a visit's statements may read. None returns over about a hundred.
MAX_ROWS = 500
#: The visits that may read more, by a bound that does not grow with the history.
FURTHER_ROWS = {
    "GET /metrics": COUNT // 90,  # It counts the runs that are paused now, and no ended one.
    "GET /v1/streams, prefix old": RARE_STREAMS + BLOCK_IDS,
    "GET /v1/streams, prefix new": RARE_STREAMS + BLOCK_IDS,
    "GET /v1/runs, since ever": FEW_CHANGES,
    "GET /v1/chat, all users, a common word": SEARCHED_CHATS,
    "GET /v1/chat, all users, a rare word": 5 * SEARCHED_CHATS,
}
_EXPLAIN = {"min_duration": 0, "analyze": "on", "buffers": "on", "timing": "off"}
_EXPLAIN |= {"nested_statements": "on", "format": "json"}


def rows_read(node):
    """Count the rows that a plan's scans of tables have read, with those that they discarded."""
    count = 0
    if "Relation Name" in node and node["Node Type"].endswith("Scan"):
        removed = sum(value for name, value in node.items() if name.startswith("Rows Removed"))
        count = (node["Actual Rows"] + removed) * node["Actual Loops"]
        # The entries that are discarded inside an index show only in its pages.
        pages = node["Shared Hit Blocks"] + node["Shared Read Blocks"]
        if pages > 50 + 20 * (count + node["Actual Loops"]):
            count += 100 * pages
    return count + sum(map(rows_read, node.get("Plans", ())))


class Plans:
    """Collects the plans that auto_explain logs during each visit."""

    def __init__(self, log):
        self._log = log
        #: By a visit's name, a list for each time of its statements' rows and text.
        self.visits = defaultdict(list)

    @contextlib.contextmanager
    def measure(self, name):
        start = self._log.stat().st_size
        yield
        with self._log.open() as log:
            log.seek(start)
            texts = re.findall(r"plan:\n(\t\{\n(?:\t .*\n)+\t\})", log.read())
        plans = [json.loads(text) for text in texts]
        self.visits[name].append([(rows_read(each["Plan"]), each["Query Text"]) for each in plans])

    def excessive(self):
        """Map each visit that read too much to its rows and its worst statement."""
        return {
            name: (rows, max(statements)[1])
            for name, times in self.visits.items()
            for statements in times
            if (rows := sum(rows for rows, _ in statements)) > MAX_ROWS + FURTHER_ROWS.get(name, 0)
        }


@pytest.fixture(scope="module")
def large():
    """A cluster, and its filled database. The bundled Postgres lacks auto_explain."""
    with contextlib.closing(Cluster(binaries=debian_binaries())) as cluster:
        cluster.configure(fsync="off")
        fill(database := cluster.new_database(), COUNT, events=1)
        alter = f"ALTER DATABASE {database.rpartition('/')[2]} SET"
        cluster.sql(f"{alter} session_preload_libraries = auto_explain")
        for name, value in _EXPLAIN.items():
            cluster.sql(f"{alter} auto_explain.log_{name} = {value}")
        yield cluster, database


def test_no_route_or_job_reads_more_than_a_few_pages_of_rows(large, caplog):
    cluster, database = large
    plans = Plans(cluster._home / "log")
    with contextlib.closing(Tour(database, plans.measure)) as tour:
        tour.run()
    assert plans.excessive() == {}
    assert tour.endpoints == {rule.endpoint for rule in tour.app.url_map.iter_rules()}
    chores = [times for name, times in plans.visits.items() if name.startswith("Chore")]
    assert chores and all(map(all, chores))
    assert [each.message for each in caplog.records if each.levelname == "ERROR"] == []


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT FROM arbiter.streams WHERE widest = 7",
        "SELECT count(*) FROM arbiter.conversations",
        "SET enable_seqscan = off; SELECT FROM arbiter.streams WHERE id + 0 > 0 LIMIT 5000",
        "SET enable_seqscan = off; SELECT FROM arbiter.events WHERE seq = 7777",
        "DO $$ BEGIN PERFORM FROM arbiter.runs WHERE crashes = 7; END $$",
    ],
)
def test_the_check_catches_a_statement_that_walks_a_table_or_an_index(large, statement):
    cluster, database = large
    with (plans := Plans(cluster._home / "log")).measure("a walk"):
        sql(database, f"SET max_parallel_workers_per_gather = 0; {statement}")
    assert list(plans.excessive()) == ["a walk"]
