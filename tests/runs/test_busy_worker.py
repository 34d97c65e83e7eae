"""What a turn costs a worker, and what the worker does when it has too many."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from arbiter import create_app
from arbiter.errors import OverLimit
from arbiter.postgres.transaction import Transaction
from arbiter.runs import admission
from arbiter.runs.executor import Executor
from arbiter.store import group_commit
from tests.api.chats.talking import said
from tests.support.postgres import sql
from tests.support.sse import parse
from tests.support.waiting import until

ROWS = "SELECT count(*) FROM arbiter.events WHERE type = 'text'"
LEFT = """SELECT (SELECT count(*) FROM arbiter.runs), (SELECT count(*) FROM arbiter.messages),
                 (SELECT count(*) FROM arbiter.conversations)"""


@pytest.fixture
def go_on(arbiter):
    """The agent `talk` says its message's words, and ends when this is set."""
    go_on = threading.Event()

    @arbiter.agent("talk")
    def talk(run):
        for word in run.message.split():
            yield f"{word} "
            time.sleep(0.005)
        go_on.wait(30)

    yield go_on
    go_on.set()


@pytest.fixture
def app(arbiter, go_on, database):
    app = create_app({"DATABASE_URL": database}, arbiter)
    chat = arbiter.chat_blueprint("talk", lambda: "me", history="server")
    app.register_blueprint(chat, url_prefix="/chat")
    return app


def say(app, text, chat="c"):
    return app.test_client().post("/chat", json={"id": chat, "message": said(text)})


def test_a_turn_begins_and_ends_in_few_round_trips(app, go_on, database, monkeypatch):
    def counted(tx):
        if tx._deferred and threading.current_thread() not in background:
            trips.append(b";".join(tx._deferred))
        send(tx)

    go_on.set()
    assert b"[DONE]" in say(app, "first").data
    trips, send = [], Transaction.send
    background = set(threading.enumerate()) - {threading.current_thread()}
    monkeypatch.setattr(Transaction, "send", counted)
    assert b"[DONE]" in say(app, "one two three four").data
    assert len([each for each in trips if not each.startswith(b"EXECUTE append_rows")]) <= 8, trips
    until(lambda: sql(database, ROWS) == [(2,)])  # Each is compacted as it ends.


def test_a_busy_worker_stores_many_tokens_in_a_row_and_live_readers_get_each(
    arbiter, app, go_on, database, serve, monkeypatch
):
    monkeypatch.setattr(group_commit, "TURNS_A_SECOND", 10)
    words, other = [f"w{number}" for number in range(200)], serve().api("default")
    request_id = arbiter.start("talk", " ".join(words))
    with app.test_request_context():
        here = parse(arbiter.stream_run(request_id).response)
    with other.follow(f"/v1/requests/{request_id}/events") as there:
        for frames in (here, there):
            seen = []
            while len(seen) < len(words):
                if (frame := next(iter(frames))).event == "text":
                    seen += frame.json["delta"].split()
                    assert int(frame.id) == len(seen) + 2
            assert seen == words
            assert frame.json["delta"] == "w199 " or frames is there  # That one may be a replay.
    assert sql(database, ROWS)[0][0] < len(words) / 3
    for seq in (3, 57, 58, 201):
        with other.follow(f"/v1/requests/{request_id}/events", seq) as resumed:
            assert resumed.one().json["delta"].split()[0] == words[seq - 2]


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ("MAX_LOOP_LAG_SECONDS", "this worker is behind"),
        ("MAX_COMMIT_SECONDS", "the database is behind"),
        ("MAX_WAIT_SECONDS", "the database is behind"),
        ("MAX_BYTES", "as much memory"),
    ],
)
def test_a_refusal_leaves_nothing_behind_and_a_stop_or_a_queued_run_passes(
    arbiter, app, go_on, database, monkeypatch, limit, cause
):
    answer, client = say(app, "under way"), app.test_client()
    executor = app.extensions["arbiter"].runtime.service(Executor)
    before = sql(database, LEFT)
    with monkeypatch.context() as patch:
        patch.setattr(admission, "BUSY_RUNS", 1)
        patch.setattr(admission, limit, 10 if limit == "MAX_BYTES" else -1)
        executor.admission.note_start()
        until(lambda: executor.admission.refusal)
        refused = say(app, "one too many", "new")
        assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
        with pytest.raises(OverLimit, match=cause):
            arbiter.start("talk", "neither")
        assert cause in refused.json["error"] and sql(database, LEFT) == before
        assert client.get("/readyz").status_code == (200 if limit == "MAX_BYTES" else 503)
        queued = arbiter.start("echo", "later", queue=True)
        assert arbiter.result(queued, 0.5).text == ""
        assert client.post("/chat/c/stop").status_code == 204 and b'"abort"' in answer.data
        assert arbiter.result(queued, 10).text == "later"


def test_a_worker_whose_loop_is_full_refuses_runs_until_it_has_caught_up(serve):
    def status(agent, message):
        with api.orchestrate(message, agent) as answer:
            return answer.status

    api = serve().api(max_streams=0)
    with ThreadPoolExecutor(4) as pool:
        waiting = list(pool.map(lambda _: status("waiter", ""), range(admission.BUSY_RUNS)))
    assert set(waiting) == {200}
    until(lambda: status("hog", "3") == 200)
    until(lambda: status("echo", "") == 429)
    assert api.get("/healthz").status_code == 200
    until(lambda: status("echo", "") == 200)
