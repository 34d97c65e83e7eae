import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from arbiter.access.keys import Keyring
from tests.support.postgres import new_key


def test_a_crowd_with_one_key_does_not_each_look_it_up(log, database):
    def slow_query(*arguments):
        queries.append(arguments)
        time.sleep(0.2)
        return log.db.query(*arguments)

    queries, keyring = [], Keyring(SimpleNamespace(query=slow_query))
    with ThreadPoolExecutor(30) as pool:
        grants = list(pool.map(keyring.by_token, [new_key(database, "acme")] * 30))
    assert {grant.tenant for grant in grants} == {"acme"} and len(queries) <= 2
