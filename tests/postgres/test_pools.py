import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from arbiter.postgres.pools import Pools
from tests.support.dialects import DIALECTS, task_event
from tests.support.postgres import sql
from tests.support.receiver import Receiver
from tests.support.waiting import until


@pytest.mark.parametrize("most", range(4, 20))
def test_the_pools_and_the_listener_add_up_to_the_limit(most):
    pools = Pools({}, most, 10)
    others = {pools.group, pools.hub, pools.hints, pools.lanes, pools.shared}
    assert pools.lease not in others and pools.shared not in (pools.group, pools.hub, pools.hints)
    assert all(pool.size for pool in others) and sum(pool.size for pool in others) + 2 == most


def test_everything_works_on_four_connections_and_load_does_not_starve_the_lease(serve, database):
    role = f"small_{database.rpartition('_')[2]}"
    sql(
        database,
        f"""CREATE ROLE {role} LOGIN CONNECTION LIMIT 4; GRANT ALL ON SCHEMA arbiter TO {role};
            GRANT ALL ON ALL TABLES IN SCHEMA arbiter TO {role}""",
    )
    settings = {"ARBITER_MAX_CONNECTIONS": 4, "ARBITER_LEASE_SECONDS": 3}
    small = database.replace("//postgres@", f"//{role}@")
    server = serve(DATABASE_URL=small, ARBITER_WEBHOOK_ALLOW_PRIVATE=True, **settings)
    api, done = server.api(), threading.Event()

    def load(kind):
        dialect = kind(server.api())
        while not done.is_set():
            dialect.write(*["x" * 300] * 200)
            with dialect.follow() as stream:
                assert len(dialect.read(stream, 200)) == 200

    with ThreadPoolExecutor(10) as pool, Receiver() as receiver:
        loads = [pool.submit(load, kind) for kind in [*DIALECTS.values()] * 2]
        try:
            wanted = {"url": receiver.url, "secret": "s", "eventTypes": ["task.updated"]}
            api.send_json("/task-webhook-subscriptions", wanted, headers={"Idempotency-Key": "k"})
            api.send_json("/task-events", task_event())
            api.send_json("/v1/schedules", {"schedule": "in 1 second", "message": "hi"})
            api.send_json("/v1/streams/large/events", {"data": "x" * 2**21})
            assert list(api.orchestrate("80", "counter"))[-1].json["ok"]  # Longer than the lease.
            until(lambda: receiver.requests and "succeeded" in api.get("/v1/runs").text)
        finally:
            done.set()
    assert [each.result() for each in loads] == [None] * 10
    assert server.probe()["listening"] and "lease" not in server.log and "away" not in server.log
