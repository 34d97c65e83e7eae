"""`write_run` and `write_log`, of the client and of the extension alike."""

import logging
import sys
import time
from contextlib import suppress

import pytest
import sqlalchemy as sa

from arbiter import AgentFailed, Event
from arbiter.client import Client, producer
from arbiter.errors import Conflict, NotFound
from tests.support.host import make_host
from tests.support.sse import text_of


@pytest.fixture(scope="module")
def host(server):
    host = make_host(server.database)
    host.arbiter.init_app(host.app, host.db)
    yield host
    host.arbiter.shutdown()


@pytest.fixture
def api(server):
    return server.api("default")


@pytest.fixture(params=["client", "extension"])
def task(request, host, api):
    with Client(str(api.base_url), api.key) as client:
        yield client if request.param == "client" else host.arbiter


def follow(api, request_id):
    return api.follow(f"/v1/requests/{request_id}/events")


def test_a_run_is_followed_live_and_its_writes_are_batched(task, api):
    request_id, words = task.open_run(), [f"{n} " for n in range(3000)]
    with follow(api, request_id) as live:
        with task.write_run(request_id) as run:
            run.send(Event("progress", {"done": 1}))
            assert live.take(2)[1].json == {"done": 1}
            for word in ["", None, *words]:
                run.send(word)
        *frames, done = live
    assert text_of(frames) == done.json["content"] == "".join(words) and done.json["ok"]


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (ValueError("no such file"), "ValueError: no such file"),
        (AgentFailed("Out of credit"), "Out of credit"),
        (SystemExit(1), "the task was stopped: SystemExit"),
        (sa.exc.StatementError("bad", "SELECT secret", ["hunter2"], None), "StatementError: bad"),
    ],
)
def test_an_exception_fails_the_run_and_goes_on_to_the_caller(task, api, error, said):
    request_id = task.open_run()
    with pytest.raises(type(error)), task.write_run(request_id) as run:
        run.send("so far")
        raise error
    done = list(follow(api, request_id))[-1].json
    assert (done["ok"], done["error"], done["content"]) == (False, said, "so far")


@pytest.mark.slow
def test_a_silent_block_keeps_its_lease_and_hears_of_a_cancel(task, api):
    request_id = task.open_run(lease_seconds=1.5)
    with task.write_run(request_id) as run:
        time.sleep(3)
        assert not run.cancelled
        api.send_json(f"/v1/requests/{request_id}/cancel", status=200)
        assert run.cancelled.wait(10) and run.cancelled
        run.send("too late")
    with task.write_run(request_id) as late:
        assert late.cancelled
    assert api.get(f"/v1/requests/{request_id}").json()["request"]["state"] == "canceled"


@pytest.mark.parametrize("state", ["completed", "failed"])
def test_a_run_that_has_ended_is_refused_before_the_block(task, state):
    request_id = task.open_run()
    with suppress(KeyError), task.write_run(request_id):
        if state == "failed":
            raise KeyError
    with pytest.raises(Conflict, match=f"it is {state}"), task.write_run(request_id):
        pytest.fail("the block ran")


def fail_from_outside(api, request_id):
    done = {"type": "done", "data": {"ok": False}}
    api.post(f"/v1/requests/{request_id}/events", json=done).raise_for_status()


def delete(api, request_id):
    api.delete(f"/v1/requests/{request_id}").raise_for_status()


@pytest.mark.parametrize("noticed", [True, False])
@pytest.mark.parametrize(("end", "error"), [(fail_from_outside, Conflict), (delete, NotFound)])
def test_a_block_whose_run_was_ended_but_not_cancelled_raises(task, api, end, error, noticed):
    with pytest.raises(error), task.write_run(task.open_run()) as run:
        end(api, run.request_id)
        assert not noticed or run.cancelled.wait(10)


def test_a_block_that_is_cancelled_as_it_ends_raises_nothing(task, api):
    with task.write_run(task.open_run()) as run:
        api.send_json(f"/v1/requests/{run.request_id}/cancel", status=200)


def test_the_blocks_own_exception_is_not_replaced_by_the_end_of_its_run(task, api):
    with pytest.raises(KeyError), task.write_run(task.open_run()) as run:
        delete(api, run.request_id)
        raise KeyError


def test_only_the_named_exceptions_keep_a_run_open(task, api):
    request_id = task.open_run()
    for error in (ConnectionResetError, KeyError):
        with pytest.raises(error), task.write_run(request_id) as run:
            run.keep_open_on(TimeoutError, ConnectionError)
            run.send("try ")
            raise error("x")
    done = list(follow(api, request_id))[-1].json
    assert (done["error"], done["content"]) == ("KeyError: 'x'", "try try ")


def test_keep_open_on_takes_only_exception_classes(task):
    with task.write_run(task.open_run()) as run, pytest.raises(TypeError, match="classes"):
        run.keep_open_on(ConnectionError())


def test_an_unknown_run_is_refused_before_the_block(task):
    with pytest.raises(NotFound), task.write_run("0" * 16):
        pytest.fail("the block ran")


@pytest.mark.parametrize(("error", "code"), [(None, 0), (KeyError("k"), 1), (SystemExit(3), 3)])
def test_a_log_is_a_text_file(task, api, error, code):
    logger = logging.Logger("job")
    try:
        with task.write_log("export") as log:
            home = f"/api/tasks/export/runs/{log.id}"
            with api.follow(f"{home}/log/stream") as live:
                print("one", 1, file=log)
                assert live.one().json["text"] == "one 1"
            logger.addHandler(logging.StreamHandler(log))
            logger.warning("two\nlines é")
            print("50%", end="", file=log, flush=True)
            print(" 100%", file=log)
            if error:
                raise error
    except (KeyError, SystemExit):
        assert sys.exc_info()[1] is error
    last = "KeyError: 'k'\n" if code == 1 else ""
    assert api.get(f"{home}/log/raw").text == f"one 1\ntwo\nlines é\n50% 100%\n{last}"
    assert api.get(home).json()["exit_code"] == code


def test_a_broadcast_gives_each_streams_seq(task):
    names = [f"{type(task).__name__}:{n}" for n in range(2)]
    task.publish(names[0], 1)
    assert task.broadcast(names, 2, type="t") == {names[0]: 2, names[1]: 1}


def test_a_log_of_the_root_logger_has_none_of_its_own_requests(api, caplog, monkeypatch):
    caplog.set_level(logging.INFO)  # At which httpx logs each request, on the thread that stores.
    # So that the task waits for that thread, while it holds the handler's lock.
    monkeypatch.setattr(producer, "QUEUED_CHARACTERS", 200)
    with (
        Client(str(api.base_url), api.key) as client,
        client.write_log("export") as log,
        monkeypatch.context() as patch,
    ):
        patch.setattr(logging.root, "handlers", [logging.StreamHandler(log)])
        for number in range(10):
            logging.info(number)
    assert api.get(f"/api/tasks/export/runs/{log.id}/log/raw").text.split() == list("0123456789")
