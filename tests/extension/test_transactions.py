"""An event commits with the host's rows or not at all, on either driver."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session

from arbiter import ArbiterError
from arbiter.postgres.failures import sqlstate
from arbiter.store.metrics import totals
from tests.support.fronts import pgbouncer
from tests.support.host import stored
from tests.support.postgres import sql
from tests.support.sse import parse
from tests.support.waiting import until

pytestmark = pytest.mark.parametrize("driver", ["psycopg2", "psycopg"])


@pytest.fixture(params=["Session", "Connection"])
def open_one(request, host):
    """Opens a session, or a connection."""
    with host.app.app_context():
        engine = host.db.engine
    return engine.connect if request.param == "Connection" else lambda: Session(engine)


@pytest.fixture
def session(host, open_one):
    with host.app.app_context(), open_one() as session:
        yield session


@pytest.fixture
def orm(host):
    with host.app.app_context():
        yield host.db.session


def test_only_what_commits_reaches_a_reader(host, session):
    def publish(number):
        host.arbiter.publish("s", number, session=session)

    response = host.app.test_client().get("/feed/s")
    frames = (frame for frame in parse(response.response) if frame.data)
    publish(-1)
    session.rollback()
    with session.begin_nested() as first:  # It is older than the transaction's first publish.
        publish(-2)
        first.rollback()
    publish(1)
    with session.begin_nested() as outer:
        with session.begin_nested():
            publish(-3)
        outer.rollback()
    with pytest.raises(sa.exc.IntegrityError), session.begin_nested():
        publish(-4)
        session.execute(sa.text("INSERT INTO orders VALUES (1), (1)"))
    with session.begin_nested():
        publish(2)
    assert stored(host) == []
    session.commit()
    publish(-5)
    session.close()
    assert host.arbiter.publish("s", 3) == 3
    assert [next(frames).json for _ in range(3)] == stored(host) == [1, 2, 3]
    response.close()


def test_a_publish_from_a_flush_hook_or_under_an_open_savepoint_is_kept(host, orm):
    sa.event.listen(orm(), "after_flush", lambda s, _: host.arbiter.publish("s", 2, session=s))
    with orm.begin():
        orm.begin_nested()
        host.arbiter.publish("s", 1, session=orm)
        orm.add(host.Order())
    assert stored(host) == [1, 2]


def test_the_row_and_the_event_fail_together(host, orm):
    orm.add_all([host.Order(id=1), host.Order(id=2)])
    orm.commit()
    orm.add(host.Order(id=1))
    with orm.no_autoflush:
        host.arbiter.publish("s", 1, session=orm)
    with pytest.raises(sa.exc.IntegrityError):
        orm.commit()
    orm.rollback()
    assert stored(host) == []

    host.arbiter.publish("closed", 1)
    host.arbiter.close("closed")
    orm.add(host.Order(id=3))
    host.arbiter.publish("closed", 2, session=orm)
    with pytest.raises(ArbiterError, match="is closed"):
        orm.commit()
    orm.rollback()
    orm.add(host.Order(id=4))
    orm.commit()
    assert sql(host.url, "SELECT id FROM orders ORDER BY id") == [(1,), (2,), (4,)]


def test_opposite_orders_do_not_deadlock(host, open_one):
    together = threading.Barrier(2, timeout=20)

    def work(direction):
        for n in range(40):
            with open_one() as session:
                for name in [f"a{n % 20}", f"b{n % 20}"][::direction]:
                    host.arbiter.publish(name, n, session=session)
                together.wait()
                session.commit()

    with ThreadPoolExecutor() as pool:
        list(pool.map(work, [1, -1]))
    assert stored(host, "a7") == stored(host, "b7") == [7, 7, 27, 27]


def test_a_long_transaction_holds_up_no_other_writer(host, session):
    host.arbiter.publish("s", 2, session=session)
    session.execute(sa.insert(host.Order))
    assert host.arbiter.publish("s", 1) == 1
    session.commit()
    assert stored(host) == [1, 2]


def test_sessions_that_cannot_carry_an_event_are_refused_or_told_to_retry(host, orm):
    with (
        Session(host.db.engine, twophase=True) as other,
        pytest.raises(ArbiterError, match="plain"),
    ):
        host.arbiter.publish("s", 0, session=other)
    host.arbiter.publish("s", 1)
    orm.connection(execution_options={"isolation_level": "REPEATABLE READ"})
    orm.query(host.Order).count()
    host.arbiter.publish("s", 2)
    host.arbiter.publish("s", 3, session=orm)
    with pytest.raises(sa.exc.OperationalError) as failure:
        orm.commit()
    assert sqlstate(failure.value.orig) == "40001"


def test_a_mapper_hook_publishes_on_the_connection_that_it_is_given(host, orm):
    @sa.event.listens_for(host.Order, "after_insert")
    def announce(_mapper, connection, order):
        host.arbiter.publish("s", order.id, session=connection)

    orm.add(host.Order(id=1))
    with orm.begin_nested() as savepoint:
        orm.add(host.Order(id=2))
        orm.flush()
        savepoint.rollback()
    orm.add(host.Order(id=3))
    orm.commit()
    orm.add(host.Order(id=4))
    orm.flush()
    orm.rollback()
    assert stored(host) == [1, 3]


def test_every_write_takes_a_session_and_any_text(host, session):
    text = "100% é \\ ' \0 %s"
    assert host.arbiter.publish_many("a", [{"data": text}, {"data": 2}], session=session) is None
    assert host.arbiter.broadcast(["a", "b"], 3, session=session) is None
    host.arbiter.close("b", session=session)
    assert host.arbiter.read("a") == []
    session.commit()
    assert [[event.data for event in host.arbiter.read(name)] for name in "ab"] == [
        [text, 2, 3],
        [3, {"reason": "closed"}],
    ]


def test_a_commit_that_fails_sends_no_hint(host, session, monkeypatch):
    hints = []
    monkeypatch.setattr(
        host.app.extensions["arbiter"].runtime.log.hints, "send", lambda hint, _: hints.append(hint)
    )
    session.execute(sa.text("CREATE TABLE late (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)"))
    session.execute(sa.text("INSERT INTO late VALUES (1), (1)"))
    host.arbiter.publish("s", 1, session=session)
    with pytest.raises(sa.exc.IntegrityError):
        session.commit()
    session.rollback()
    host.arbiter.publish("s", 2, session=session)
    session.commit()
    assert stored(host) == [2] and [list(hint.values()) for hint in hints] == [[1]]


@pytest.mark.slow
def test_it_works_through_a_pooler_and_with_the_drivers_own_options(hosts, database, driver):
    options = {"connect_args": {"prepare_threshold": None} if driver == "psycopg" else {}}
    with pgbouncer(database) as pooled:
        host = hosts(pooled, driver, SQLALCHEMY_ENGINE_OPTIONS=options)
        host.arbiter.init_app(host.app, host.db)
        with host.app.app_context():
            host.arbiter.publish("s", 1, session=host.db.session)
            host.db.session.commit()
            assert (
                host.db.session.scalar(sa.text("SELECT count(*) FROM pg_prepared_statements")) == 0
            )
        assert stored(host) == [1]


def test_the_metrics_count_only_the_events_that_commit(host, session):
    for end in (session.commit, session.rollback, session.commit):
        host.arbiter.publish_many("s", [{"data": 1}, {"data": 2}], session=session)
        end()
    db = host.app.extensions["arbiter"].runtime.db
    assert until(lambda: (count := totals(db)["appended_events_total"]) > 2 and count) == 4
