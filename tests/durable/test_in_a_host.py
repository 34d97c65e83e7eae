"""Steps and questions by the host's own calls: on Postgres, and the same inside `capture()`."""

import asyncio
import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from arbiter import AgentFailed, StepFailed, Unanswered
from arbiter.errors import Conflict, Invalid, NotFound
from tests.support.waiting import until


@pytest.fixture(params=["psycopg2", "psycopg", "captured"])
def host(request, hosts, database, tmp_path):
    captured = request.param == "captured"
    nowhere = {"ARBITER_DATABASE_URL": "postgresql://127.0.0.1:1/none"}
    host = (
        hosts(f"sqlite:///{tmp_path}/db", **nowhere) if captured else hosts(database, request.param)
    )
    host.arbiter.init_app(host.app, host.db)

    def start(function, **options):
        host.arbiter.agent("a", durable=True)(function)
        return host.arbiter.start("a", "Hi", **options)

    host.start, host.run = start, lambda function: host.arbiter.result(start(function), 20)
    host.asked = lambda run: until(lambda: host.arbiter.result(run, 0).waiting_for)
    with host.app.app_context(), host.arbiter.capture() if captured else contextlib.nullcontext():
        host.db.create_all()
        yield host


on_postgres = pytest.mark.parametrize("host", ["psycopg2"], indirect=True)


def order(host, number):
    host.db.session.execute(sa.text("INSERT INTO orders (id) VALUES (:n)"), {"n": number})


def orders(host):
    with host.db.engine.connect() as connection:
        return list(connection.scalars(sa.text("SELECT id FROM orders ORDER BY id")))


def test_results_and_failures_are_the_same_in_each_attempt(host):
    seen, calls = [], []

    def agent(run):
        got = [run.step("n", lambda: calls.append(run.step_id) or (1, {2: "\0"})) for _ in "ab"]
        with pytest.raises(StepFailed) as failure:
            run.step("bad", lambda: calls.append("bad") or 1 / 0)
        seen.append((got, failure.value.error))
        return run.ask("go")

    host.asked(run := host.start(agent))
    assert [host.arbiter.answer(run, "go", text) for text in "ab"] == [True, False]
    assert host.arbiter.result(run, 20).text == "a"
    assert seen == [([[1, {"2": "\0"}]] * 2, "ZeroDivisionError: division by zero")] * 2
    assert len(calls) == len(set(calls)) == 3
    with pytest.raises(Conflict, match="finished"):
        host.arbiter.answer(run, "other", 1)


def test_a_steps_rows_and_events_commit_with_its_result_or_not_at_all(host):
    session = host.db.session

    def place(number, then=lambda: None):
        order(host, number)
        host.arbiter.publish("orders", number, session=session)
        then()

    def agent(run):
        run.step("good", place, 1, session=session)
        for number, then in [(2, lambda: 1 / 0), (3, session.commit)]:
            try:
                run.step("bad", place, number, then, session=session)
            except StepFailed as failure:
                yield f"{failure.error}|"
        run.ask("go")

    host.asked(run := host.start(agent))
    host.arbiter.answer(run, "go", None)
    result = host.arbiter.result(run, 20)
    assert result.state == "completed" and "must not commit" in result.text.split("|")[1]
    assert orders(host) == [each.data for each in host.arbiter.read("orders")] == [1]


@pytest.mark.parametrize("host", ["psycopg2", "psycopg"], indirect=True)
@pytest.mark.parametrize("once", [False, True])
def test_a_step_whose_commit_is_refused_fails_once_and_leaves_no_row(host, once):
    session, calls = host.db.session, []
    host.arbiter.publish("closed", 1)
    host.arbiter.close("closed")

    def swallow():
        with pytest.raises(sa.exc.DataError):
            session.execute(sa.text("SELECT 1 / 0"))

    def agent(run):
        for spoil in (lambda: host.arbiter.publish("closed", 2, session=session), swallow):
            with pytest.raises(StepFailed):
                work = [lambda: calls.append(1), lambda: order(host, 1), spoil]
                run.step("s", lambda w=work: [each() for each in w], once=once, session=session)
        with host.db.engine.connect() as own:
            insert = sa.text("INSERT INTO orders (id) VALUES (2)")
            with pytest.raises(StepFailed, match="must not commit"):
                run.step("t", lambda: own.execute(insert) and own.commit(), session=own)
            run.step("u", int, session=own)

    assert (host.run(agent).error, len(calls), orders(host)) == (None, 2, [])


@on_postgres
def test_concurrent_branches_get_their_own_results_again(host):
    async def agent(run):
        async def branch(name):
            return await run.step("s", str, f"{name}1") + await run.step("s", str, f"{name}2")

        both = await asyncio.gather(branch("a"), branch("b"))
        await run.ask("go")
        return " ".join(both)

    host.asked(run := host.start(agent))
    host.arbiter.answer(run, "go", None)
    assert host.arbiter.result(run, 20).text == "a1a2 b1b2"


@on_postgres
def test_a_users_message_that_a_job_adds_denies_a_waiting_call(host):
    host.arbiter.agent("a", durable=True)(lambda run: run.tool("t", int, {}, approval=True).error)
    host.asked(run := (chat := host.arbiter.chat("ann", "c")).send("a", "Refund"))
    chat.add("No, do not.", role="user")
    assert host.arbiter.result(run, 0).state == "canceled"
    assert chat.messages()[1]["parts"][0]["state"] == "output-denied"


def test_a_start_and_an_answer_count_only_if_their_session_commits(host):
    session, arbiter = host.db.session, host.arbiter
    never = host.start(lambda run: run.ask("go"), session=session)
    session.rollback()
    with pytest.raises(NotFound):
        arbiter.result(never, 0)
    run = arbiter.start("a", "Hi", session=session)
    session.commit()
    host.asked(run)
    for text, end in [("never", session.rollback), ("yes", session.commit)]:
        assert arbiter.answer(run, "go", text, session=session)
        end()
    assert arbiter.result(run, 20).text == "yes"


@on_postgres
def test_of_many_answers_at_once_one_decides_and_the_run_always_wakes(host):
    def answer(run, number):
        with host.app.app_context():
            session = host.db.session if number % 2 else None
            decided = host.arbiter.answer(run, "go", f"{number}", session=session)
            host.db.session.commit()
            return decided

    for _ in range(10):  # They race the question, too.
        run = host.start(lambda run: run.ask("go"))
        with ThreadPoolExecutor(4) as pool:
            decided = list(pool.map(answer, [run] * 4, range(4)))
        assert decided.count(True) == 1
        assert host.arbiter.result(run, 20).text == f"{decided.index(True)}"


@on_postgres
def test_a_question_expires_and_a_users_runs_are_forgotten(host):
    def agent(run):
        with pytest.raises(Unanswered):
            run.ask("soon", timeout=0.1)
        run.ask("later", timeout=3600)

    run = host.start(agent, user=7)
    until(lambda: host.asked(run)["name"] == "later")
    assert not host.arbiter.answer(run, "soon", 1)
    host.arbiter.forget(7)
    with pytest.raises(NotFound):
        host.arbiter.result(run, 0)
    assert not host.db.session.scalar(sa.text("SELECT count(*) FROM arbiter.run_steps"))


def test_an_approval_takes_only_a_decision_and_a_tool_raises_nothing(host):
    def fail():
        raise AgentFailed("no stock")

    def agent(run):
        results = [run.tool("t", fail, ""), run.tool("t", fail, '{"a":')]
        results.append(run.tool("t", lambda: "ran", {}, approval=True))
        return "|".join(each.message["content"] for each in results)

    name = host.asked(run := host.start(agent))["name"]
    with pytest.raises(Invalid, match="approved"):
        host.arbiter.answer(run, name, "no")
    host.arbiter.answer(run, name, {"approved": False, "reason": "costly"})
    assert host.arbiter.result(run, 20).text.split("|") == [
        "Error: no stock",
        "Error: arguments: must be a JSON object",
        "The user denied this call: costly",
    ]


MISTAKES = {
    "cannot be written as JSON": lambda run: run.step("s", object),
    "4 MiB": lambda run: run.step("s", lambda: "x" * 2**22),
    "run.ask cannot be called inside a step": lambda run: run.step("s", run.ask, "q"),
    "run.step cannot be called inside a step": lambda run: run.step("s", run.step, "t", int),
    "only inside a step": lambda run: run.step_id,
    "not the result of calling it": lambda run: run.step("s", 7),
    "timeout": lambda run: run.ask("q", timeout="soon"),
}


@pytest.mark.parametrize("host", ["captured"], indirect=True)
def test_a_mistake_fails_the_run_in_plain_words(host):
    for words, agent in MISTAKES.items():
        assert words in host.run(agent).error
    host.arbiter.agent("plain")(lambda run: run.emit("Hi") or run.step("s", int))
    result = host.arbiter.result(host.arbiter.start("plain", "Hi"))
    assert result.text == "Hi" and "durable=True" in result.error
    for words, later in {
        "its code changed": lambda run: None,
        "asked before": lambda run: run.ask("q") + run.ask("q"),
    }.items():
        run = host.start(lambda run, later=later: later(run) if run.attempt > 1 else run.ask("q"))
        host.arbiter.answer(run, "q", "")
        assert words in host.arbiter.result(run).error


@pytest.mark.parametrize("host", ["captured"], indirect=True)
@pytest.mark.parametrize(("crash_after", "attempts"), [("b", 2), (True, 3)])
def test_a_test_can_crash_an_agent_after_a_step(host, crash_after, attempts):
    def agent(run):
        for name in "ab":
            yield name
            run.step(name, host.arbiter.publish, "done", name)
        yield f"{run.attempt}"

    with host.arbiter.capture(crash_after=crash_after) as published:
        assert host.run(agent).text == f"ab{attempts}"
    assert [each.data for each in published] == ["a", "b"]
