"""A failure that lasts is logged once and counted, and a passing one leaves nothing stuck."""

import threading

import pytest

from arbiter import create_app
from arbiter.concurrency import failures
from arbiter.concurrency.jobs import Jobs
from arbiter.errors import Unavailable
from arbiter.store.upkeep import purge
from tests.support.postgres import new_key, sql, sql_session
from tests.support.waiting import group_held, until

pytestmark = pytest.mark.timeout(40)

FULL_DISK = """
CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    RAISE 'could not extend file: No space left on device' USING ERRCODE = 'disk_full'; END $$;
CREATE TRIGGER full_disk BEFORE INSERT ON arbiter.events EXECUTE FUNCTION refuse();
CREATE TRIGGER full_disk BEFORE INSERT ON arbiter.counters EXECUTE FUNCTION refuse();
"""


@pytest.fixture
def app(arbiter, database):
    failures.unsaved_failures.clear()
    return create_app({"DATABASE_URL": database}, arbiter)


@pytest.fixture
def runtime(app):
    return app.extensions["arbiter"].runtime


@pytest.fixture
def no_threads(monkeypatch):
    def refuse(_thread):
        raise RuntimeError("can't start new thread")

    return lambda: monkeypatch.setattr(threading.Thread, "start", refuse)


def test_a_full_disk_is_logged_once_and_counted_though_no_count_can_be_stored(
    app, database, caplog
):
    client, key = app.test_client(), {"Authorization": f"Bearer {new_key(database)}"}
    sql(database, FULL_DISK)
    for _ in range(5):
        assert client.post("/v1/streams/s/events", json={"data": 1}, headers=key).status_code == 503
    [line] = [line for line in caplog.messages if "No space left" in line]
    assert line.startswith("Postgres failed a statement of arbiter.store.")
    _, _, rest = client.get("/metrics", headers=key).text.partition('{cause="disk_full"} ')
    assert float(rest.split()[0]) >= 5


def test_a_chore_that_passes_its_statement_limit_is_named(runtime, caplog, monkeypatch):
    slow = "SET LOCAL statement_timeout = 10; SELECT pg_sleep(1), %(rows)s"
    monkeypatch.setattr(purge, "_PURGE", slow)
    runtime.start()
    until(lambda: failures.unsaved_failures["failures_total:timeout"] or "timeout" in caplog.text)
    assert "upkeep.purge.purge_events: canceling statement due to statement timeout" in caplog.text


def test_a_stream_that_stays_locked_is_reported(arbiter, app, database, caplog, monkeypatch):
    monkeypatch.setattr("arbiter.store.group_commit.WAIT_SECONDS", 0.3)
    arbiter.publish("s", 1)
    with sql_session(database) as cursor, pytest.raises(Unavailable):
        cursor.execute("BEGIN; SELECT FROM arbiter.streams FOR UPDATE")
        arbiter.publish("s", 2)
    assert caplog.messages == [
        "Refusing work: the write could not be stored in time; try again shortly"
    ]


def test_a_job_that_keeps_failing_is_logged_once(caplog):
    jobs, calls = Jobs(), []
    jobs.every(0.01, lambda: calls.append(1) or 1 / 0)
    until(lambda: len(calls) > 5)
    jobs.stopped.set()
    assert caplog.text.count("failed with ZeroDivisionError") == 1


@pytest.mark.parametrize("size", [1, 2**21], ids=["group", "lane"])
def test_with_no_thread_to_be_had_publishes_and_their_hints_go_through(
    arbiter, app, database, no_threads, monkeypatch, size
):
    with sql_session(database) as cursor:
        cursor.execute("LISTEN arbiter")
        no_threads()
        assert arbiter.publish("s", "x" * size) == 1
        monkeypatch.undo()
        assert arbiter.publish("s", "x" * size) == 2
        until(lambda: cursor.connection.poll() or len(cursor.connection.notifies) == 2)


def test_with_no_thread_to_be_had_a_start_is_refused_and_a_run_fails_and_both_work_later(
    arbiter, runtime, no_threads, monkeypatch
):
    no_threads()
    with pytest.raises(Unavailable, match="cannot start a thread"):
        arbiter.start("echo", "hi")
    monkeypatch.undo()
    assert arbiter.result(arbiter.start("echo", "hi"), 10).text == "hi"
    targets = [vars(task).get("_target") for task in runtime.jobs._tasks]  # None once it has ended.
    jobs = [str(target) for target in targets if target]
    assert len(jobs) == len(set(jobs)) > 10
    no_threads()
    assert arbiter.result(arbiter.start("echo", "hi"), 10).error == "the agent could not be started"


@pytest.mark.parametrize("exists", [False, True], ids=["by plans", "by the fast path"])
def test_a_failure_after_a_commit_stores_nothing_again(arbiter, runtime, exists, caplog):
    for name in "ab" if exists else "c":
        arbiter.publish(name, 0)
    runtime.log.on_commit = lambda pages: 1 / 0
    with group_held(runtime.log):
        threads = [threading.Thread(target=arbiter.publish, args=[name, 1]) for name in "ab"]
        for thread in threads:
            thread.start()
        until(lambda: len(runtime.log._group._waiting) == 2)
    for thread in threads:
        thread.join()
    assert [[e.data for e in arbiter.read(name)] for name in "ab"] == [[0] * exists + [1]] * 2
    assert arbiter.publish("a", 2) and "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize(("query", "warns"), [("", False), ("?connect_timeout=10", True)])
def test_a_lease_shorter_than_twice_the_connect_timeout_is_warned_of(
    arbiter, database, caplog, query, warns
):
    create_app({"DATABASE_URL": database + query}, arbiter).test_client().get("/readyz")
    assert ("ARBITER_LEASE_SECONDS is 10, less than twice" in caplog.text) is warns
