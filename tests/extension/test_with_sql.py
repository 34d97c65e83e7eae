"""Transactions that publish from SQL, from Python, or from both."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
import sqlalchemy as sa

from tests.support.host import stored

ROUNDS = 12


def from_sql(session, name, number):
    session.execute(sa.select(sa.func.arbiter.publish(name, str(number))))


@pytest.mark.parametrize("driver", ["psycopg2", "psycopg"])
def test_a_transactions_sql_events_come_before_its_python_events(host, session):
    host.arbiter.publish("s", 2, session=session)
    from_sql(session, "s", 1)
    session.commit()
    assert stored(host) == [1, 2]


def test_writers_in_opposite_orders_never_deadlock(host):
    """Each pair of streams is written twice: when it is new, and when it exists."""

    def from_python(session, name, number):
        host.arbiter.publish(name, number, session=session)

    def write(number, ways, order):
        with host.app.app_context():
            for turn in range(ROUNDS):
                for publish, name in zip(ways, order, strict=True):
                    publish(host.db.session, f"{name}{turn // 2}", number)
                together.wait(20)
                host.db.session.commit()

    pairs = itertools.product([from_sql, from_python], repeat=2)
    writers = list(itertools.product(pairs, ["ab", "ba"]))
    together = Barrier(len(writers))
    with ThreadPoolExecutor(len(writers)) as pool:
        for done in [pool.submit(write, n, *writer) for n, writer in enumerate(writers)]:
            done.result()
    for pair in range(ROUNDS // 2):
        assert stored(host, f"a{pair}") == stored(host, f"b{pair}")
        assert sorted(stored(host, f"a{pair}")) == sorted([*range(len(writers))] * 2)
