"""The run queue's statements."""

import pytest

from arbiter.agents.agent import Agent
from arbiter.runs import table
from tests.support.postgres import sql

QUEUE = """
WITH made AS (
    INSERT INTO arbiter.streams (key, tenant, kind, name, present)
    SELECT gen_random_uuid(), %(tenant)s, 'request', n, true FROM generate_series(1, %(count)s) n
    RETURNING id, name)
INSERT INTO arbiter.runs
SELECT id, %(tenant)s, name, %(agent)s, 'queued', NULL, %(attempt)s, 0, %(limit)s, NULL, id
FROM made
"""
ROWS_READ = """SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
               WHERE relnamespace = 'arbiter'::regnamespace"""


def queue(database, count=1, agent="a", tenant="t", attempt=0, limit=None):
    sql(database, QUEUE, locals())


def offers(**options):
    return table.offers_of({name: Agent(print, **options) for name in "ab"})


def test_claims_take_the_oldest_runs_of_any_agent_and_never_the_same(log, database):
    for agent in "abcab":
        queue(database, agent=agent)
    with log.db.transaction() as first, log.db.transaction() as second:
        taken = [table.lock_claimable(tx, offers(), 0, 1) for tx in (first, second)]
        assert [[row.stream_id for row in rows] for rows in taken] == [[1], [4]]
    with log.db.transaction() as tx:
        assert [row.stream_id for row in table.lock_claimable(tx, offers(), 0, 3)] == [1, 2, 4]


def test_a_claim_passes_over_a_run_whose_stream_is_locked(log, database):
    queue(database, 2)
    with log.db.transaction() as writer, log.db.transaction() as tx:
        writer.query("SELECT FROM arbiter.streams WHERE id = 1 FOR NO KEY UPDATE")
        assert [row.stream_id for row in table.lock_claimable(tx, offers(), 0, 1)] == [2]


@pytest.mark.parametrize(
    ("run", "refuses", "takes"),
    [
        ({"tenant": "u"}, (offers(tenants={"t"}), 0), (offers(tenants={"u"}), 0)),
        ({"attempt": 1}, (offers(), 0), (offers(resumable=True), 0)),
        ({"limit": 2}, (offers(), 2), (offers(), 1)),
    ],
)
def test_a_process_claims_only_what_it_may_execute(log, database, run, refuses, takes):
    queue(database, **run)
    assert [table.any_claimable(log.db, *asked) for asked in (refuses, takes)] == [False, True]


@pytest.mark.parametrize("analyzed", [False, True])
def test_a_long_queue_is_read_only_at_its_head(log, database, analyzed):
    queue(database, 5000)
    table.register_executor(log.db, "w", offers())
    if analyzed:
        sql(database, "ANALYZE")
    with log.db.transaction() as tx:
        [(before,)] = tx.query(ROWS_READ)
        assert len(table.lock_claimable(tx, offers(), 0, 10)) == 10
        assert table.unserved(tx) == table.dead_owners(tx) == []
        assert 10 <= tx.query(ROWS_READ)[0][0] - before < 500
