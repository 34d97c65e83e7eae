"""What an agent is given, what it may yield, and how it fails: in this process, on threads."""

import asyncio
import datetime
import functools
import threading
import time

import pytest
import sqlalchemy as sa

from arbiter import AgentFailed, ArbiterError, Event
from arbiter.concurrency import threads
from arbiter.runs.executor import Executor
from arbiter.runs.handover import Handover
from arbiter.runs.output_buffer import OutputBuffer
from tests.support.postgres import sql, sql_session
from tests.support.runs import INTERRUPTED
from tests.support.waiting import group_held, until

pytestmark = pytest.mark.timeout(30)


@pytest.fixture
def host(database, hosts):
    host = hosts(database)
    host.arbiter.init_app(host.app, host.db)
    with host.app.app_context():
        yield host


def result_of(host, function, message="", data=None, **options):
    host.arbiter.agent("a", **options)(function)
    return host.arbiter.result(host.arbiter.start("a", message, data), 15)


def as_async(function):
    async def agent(run):
        for item in function(run):
            yield item

    return agent


@pytest.fixture(params=["plain", "async"])
def kind(request):
    return as_async if request.param == "async" else lambda function: function


def test_it_is_given_the_conversation_and_the_hosts_data(host):
    parts = [{"type": "text", "text": "Look"}, {"type": "image_url", "image_url": {"url": "x"}}]
    messages = [
        {"role": "user", "content": "Hi"},
        {"role": "user", "content": parts, "name": "ann"},
        {"role": "assistant", "content": None},
    ]
    runs = []
    result_of(host, lambda run: runs.append(run) or "", messages, [datetime.date(2030, 1, 2)])
    [run] = runs
    assert (run.messages, run.message) == (messages, "Look")
    assert run.data == ["Wed, 02 Jan 2030 00:00:00 GMT"]
    assert (run.attempt, run.text, run.events) == (1, "", [])


@pytest.mark.parametrize(
    ("message", "data", "problem"),
    [
        (7, None, "message: must be a string, or a list"),
        ([{"role": "user"}], None, r"message\[0\].content: must be a string"),
        ("hi", object(), "data: a object cannot be written as JSON"),
        ("hi", float("nan"), "data: "),
    ],
)
def test_start_refuses_what_it_cannot_store(host, message, data, problem):
    with pytest.raises(ArbiterError, match=problem):
        host.arbiter.start("echo", message, data)


def test_none_and_the_empty_string_are_skipped(host, kind):
    assert result_of(host, kind(lambda run: [None, "a", "", Event("note", 1), "b"])).text == "ab"
    stored = "SELECT type FROM arbiter.events WHERE seq > 2 ORDER BY seq"
    assert sql(host.url, stored) == [("text",), ("note",), ("text",), ("stream_end",), ("done",)]


def failing(error):
    def agent(run):
        yield "so far"
        raise error

    return agent


def test_the_errorhandler_words_every_failure_but_agent_failed(host, kind, caplog):
    host.arbiter.agent_errorhandler(lambda error: f"Sorry: {type(error).__name__}")
    result = result_of(host, kind(failing(error := KeyError("the secret"))))
    assert (result.state, result.text, result.error) == ("failed", "so far", "Sorry: KeyError")
    assert [(each.name, each.exc_info[1]) for each in caplog.records] == [("host", error)]
    assert result_of(host, kind(failing(AgentFailed("No credit.")))).error == "No credit."


@pytest.mark.parametrize("handler", [lambda error: 1 / 0, lambda error: None])
def test_an_errorhandler_that_fails_gives_nothing_away(host, handler):
    host.arbiter.agent_errorhandler(handler)
    assert result_of(host, failing(KeyError("the secret"))).error == "the agent failed"


@pytest.mark.parametrize(
    "statement", ["SELECT :secret FROM missing", "INSERT INTO orders VALUES (NULL, :secret)"]
)
def test_with_no_errorhandler_the_error_leaves_out_sql_and_its_parameters(host, statement):
    host.db.create_all()
    error = result_of(
        host, lambda run: host.db.session.execute(sa.text(statement), {"secret": "hunter2"})
    ).error
    assert "Error: (psycopg2.errors." in error and "relation" in error
    assert not any(word in error for word in ("hunter2", "SELECT", "INSERT"))


def test_a_plain_generator_that_wraps_an_async_one_is_plain(host):
    async def inner(run):
        yield "from inside"

    @functools.wraps(inner)
    def bridge(run):
        async def collect():
            return [item async for item in inner(run)]

        yield from asyncio.run(collect())

    assert result_of(host, bridge, thread=True).text == "from inside"
    assert result_of(host, functools.wraps(inner)(lambda run: inner(run))).text == "from inside"


def test_a_run_fails_if_there_is_no_thread_for_it(host, monkeypatch):
    def refuse(function):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "start_real_thread", refuse)
    assert result_of(host, lambda run: "hi", thread=True).error == "the agent could not be started"


@pytest.mark.parametrize("refused", ["type <> 'note'", "data NOT LIKE '%\"ok\":true%'"])
def test_a_resumable_run_that_cannot_be_stored_fails_and_is_not_called_for_ever(host, refused):
    sql(host.url, f"ALTER TABLE arbiter.events ADD CHECK ({refused})")
    attempts = []

    def agent(run):
        attempts.append(run.attempt)
        yield Event("note", 1)

    assert (result_of(host, agent, resumable=True).error, attempts) == (INTERRUPTED, [1])


def test_an_agent_that_waits_for_the_database_looks_ever_more_seldom(host, monkeypatch):
    pauses, pause, locked = [], OutputBuffer.pause, threading.Event()
    monkeypatch.setattr(
        OutputBuffer, "pause", lambda self: pauses.append(pause(self)) or pauses[-1]
    )

    @host.arbiter.agent("a")
    def agent(run):
        locked.wait(15)
        yield from "x" * 1000

    request_id = host.arbiter.start("a", "")
    with sql_session(host.url) as cursor:
        cursor.execute("BEGIN; SELECT FROM arbiter.streams FOR UPDATE")
        locked.set()
        began = time.monotonic()
        until(lambda: pauses and pauses[-1] > 0.1)
        assert len(pauses) < (time.monotonic() - began) / 0.01
    assert host.arbiter.result(request_id).text == "x" * 1000


@pytest.mark.parametrize(("stops", "tokens_and_rows"), [(False, (20, 1)), (True, (None, 0))])
def test_a_runs_turn_stores_all_that_it_has_by_then_unless_it_was_stopped(
    host, stops, tokens_and_rows
):
    yielded, runtime = threading.Event(), host.app.extensions["arbiter"].runtime

    @host.arbiter.agent("a")
    def agent(run):
        yield from "x" * 20
        yielded.set()
        run.cancelled.wait(15)

    with group_held(runtime.log):
        host.arbiter.start("a", "")
        assert yielded.wait(15)
        [execution] = runtime.service(Executor)._executions.values()
        execution.journal.stopped = stops
    for n in range(2):  # The first may still get in before the run's turn.
        host.arbiter.publish("after", n)
    texts = "SELECT sum(cardinality(offsets)), count(*) FROM arbiter.events WHERE type = 'text'"
    assert sql(host.url, texts) == [tokens_and_rows]
    execution.cancel()


def test_a_process_that_leaves_keeps_its_lease_until_every_run_is_handed_over(host, monkeypatch):
    """Under gunicorn, one hook winds the runtime down while another stops it."""
    give_up = Handover.give_up
    monkeypatch.setattr(Handover, "give_up", lambda *given: (time.sleep(0.05), give_up(*given)))
    monkeypatch.setattr(Executor, "_reconcile", lambda self: None)  # It might come to the rescue.
    host.arbiter.agent("a", resumable=True)(lambda run: run.cancelled.wait(15) and "")
    for _ in range(8):
        host.arbiter.start("a", "")
    runtime = host.app.extensions["arbiter"].runtime
    (first := threading.Thread(target=runtime.wind_down, args=[0])).start()
    until(lambda: not runtime.service(Executor).running)
    runtime.stop()
    first.join()
    assert sql(host.url, "SELECT state, crashes FROM arbiter.runs") == [("queued", 0)] * 8


@pytest.mark.parametrize("thread", [False, True])
def test_if_can_test_whether_a_run_is_cancelled(host, thread):
    seen = []

    @host.arbiter.agent("a", thread=thread)
    def agent(run):
        seen.append(bool(run.cancelled))
        run.cancelled.wait(15)
        seen.append(bool(run.cancelled))
        yield

    request_id = host.arbiter.start("a", "")
    until(lambda: seen)
    host.arbiter.cancel(request_id)
    until(lambda: len(seen) == 2)
    assert seen == [False, True]
