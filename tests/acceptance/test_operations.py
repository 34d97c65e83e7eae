import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from arbiter.access.keys import Scope
from tests.support.dialects import DIALECTS, AgentRun, NamedStream
from tests.support.fronts import nginx, pgbouncer
from tests.support.patched import under_gevent
from tests.support.postgres import sql, sql_session
from tests.support.server import ROOT, environment
from tests.support.sse import Api
from tests.support.waiting import program, until


def test_metrics_are_summed_over_workers_and_outlive_them(serve):
    first, second = serve(), serve()
    stream = NamedStream(first.api("acme"))
    api, elsewhere = stream.api, second.client(stream.api.key)
    with stream.follow() as here, stream.follow(via=elsewhere) as there:
        stream.write("a", "b")
        stream.write("c", via=elsewhere)
        assert stream.read(here, 3) == stream.read(there, 3)
        expected = {"workers": 2, "listeners_up": 2, "readers": 2, "appended_events_total": 3}
        until(lambda: all(api.metrics()[f"arbiter_{k}"] == v for k, v in expected.items()))
    list(elsewhere.orchestrate("hi"))
    second.stop()
    metrics = api.metrics()
    assert (metrics["arbiter_workers"], metrics["arbiter_runs_total:completed"]) == (1, 1)
    assert metrics["arbiter_delivery_lag_seconds_count"] >= 2
    assert not any(word in api.get("/metrics").text for word in ("acme", "orders"))
    assert first.api(scopes=set(Scope) - {Scope.METRICS_READ}).get("/metrics").status_code == 403


@pytest.mark.parametrize("ending", ["", "os._exit(0)"])
def test_a_scripts_events_are_counted(database, ending):
    """One that runs no exit handler, as a task's process, has its first publish counted at once."""
    script = "import os, flask, arbiter; a = arbiter.Arbiter(app := flask.Flask('a'))\n"
    script += f"a.publish_many('s', [{{'data': 1}}] * 2); {ending}\n"
    script += "for n in range(5): a.publish('s', n)"
    subprocess.run([sys.executable, "-c", script], env=environment(DATABASE_URL=database))
    counted = "SELECT value FROM arbiter.counters WHERE name = 'appended_events_total'"
    assert sql(database, counted) == [(2 if ending else 7,)]


def test_a_forked_child_counts_nothing_of_its_parents(database):
    script = """
        import os, flask, arbiter.store.metrics
        from arbiter.concurrency import failures
        arbiter.store.metrics.SAVE_SECONDS = 0.3
        arbiter.Arbiter(flask.Flask("host")).publish("s", 1)
        failures.overloaded("for the test")
        time.sleep(0.1)
        if not (child := os.fork()):
            time.sleep(0.6)
            os._exit(len(failures.unsaved_failures))
        seen = os.waitpid(child, 0)[1]
    """
    assert under_gevent(script, DATABASE_URL=database) == 0
    assert sql(database, "SELECT * FROM arbiter.counters") == [("appended_events_total", 1)]


def test_the_gauges_show_old_and_paused_runs_and_retention_that_is_behind(serve, database):
    server = serve(ARBITER_RUN_AGENTS="false", ARBITER_RETENTION_DAYS=1)
    names = ["waiting_runs", "paused_runs", "oldest_waiting_run_seconds", "retention_lag_seconds"]

    def gauges():
        found = api.metrics()
        return [found[f"arbiter_{name}"] for name in names]

    NamedStream(api := server.api()).write("a")
    assert gauges() == [0, 0, 0, 0]
    for _ in range(2):
        api.orchestrate("hi").close()
    with sql_session(database) as janitor:
        janitor.execute("SELECT pg_advisory_lock(hashtext('arbiter.janitor'))")
        sql(
            database,
            """UPDATE arbiter.runs SET run_at = run_at - 500000;
               UPDATE arbiter.runs SET state = 'paused'
               WHERE stream_id = (SELECT min(stream_id) FROM arbiter.runs);
               UPDATE arbiter.streams SET ages_from = created_at - 87400000
               WHERE kind = 'stream'""",
        )
        assert gauges() == [1, 1, pytest.approx(500, abs=60), pytest.approx(1000, abs=60)]
    until(lambda: gauges()[-1] == 0)


def test_the_alert_rules_pass_promtool_and_name_metrics_that_exist(api):
    rules, tests = ROOT / "deploy/alerts.yml", Path(__file__).with_name("alerts_test.yml")
    subprocess.run([program("promtool"), "check", "rules", rules], check=True)
    subprocess.run([program("promtool"), "test", "rules", tests], check=True)
    text, served = rules.read_text(), {name.partition(":")[0] for name in api.metrics()}
    assert set(re.findall(r"arbiter_\w+", text)) <= served
    assert all(f'"{name}"' in tests.read_text() for name in re.findall("alert: (.+)", text))


def fail_inserts(database, sqlstate):
    sql(
        database,
        f"""CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE 'cannot store %', NEW.data USING ERRCODE = '{sqlstate}'; END $$;
            CREATE TRIGGER fail BEFORE INSERT ON arbiter.events
            FOR EACH ROW EXECUTE FUNCTION fail()""",
    )


@pytest.mark.parametrize("trouble", ["disk full", "locked", "silent"])
def test_a_troubled_database_means_503_in_time_and_recovery(serve, database, proxy, log, trouble):
    stream = NamedStream(serve(DATABASE_URL=proxy.url).api())
    stream.write("before")

    def refused(_):
        began = time.monotonic()
        answer = stream.api.post(stream.write_path, json=stream.body("x"))
        return answer.status_code, "Retry-After" in answer.headers, time.monotonic() - began < 20

    with ThreadPoolExecutor(20) as pool, log.db.transaction() as tx:
        tx.query("SET LOCAL idle_in_transaction_session_timeout = 0")
        if trouble == "disk full":
            fail_inserts(database, "53100")
        elif trouble == "locked":
            tx.query("LOCK arbiter.events")
        else:
            proxy.black_hole = True
            proxy.silence()
        assert set(pool.map(refused, range(20))) == {(503, True, True)}
    proxy.black_hole = False
    sql(database, "DROP FUNCTION IF EXISTS fail CASCADE")
    until(lambda: stream.api.post(stream.write_path, json=stream.body(["after"])).is_success, 40)
    with stream.follow() as frames:
        assert stream.read(frames, 2) == ["before", "after"]


def test_a_500_keeps_its_dialects_shape_and_logs_hold_nothing_private(serve, database):
    server = serve(flags=["--access-logfile", "-"])
    dialects = [kind(server.api()) for kind in DIALECTS.values()]
    api = dialects[0].api
    list(api.orchestrate("raise", "broken"))
    ticket = api.send_json("/v1/tickets", {"url": "/v1/streams"})["ticket"]
    server.client().get("/v1/streams", params={"ticket": ticket, "key": api.key})
    fail_inserts(database, "XX000")
    for dialect in dialects:
        failure = dialect.write("confidential", status=500)
        assert failure.keys() == dialect.write("x", via=server.client(), status=401).keys()
        assert "confidential" not in str(failure)
    assert "failed with InternalError" in server.log and "ticket=" in server.log
    for private in ("confidential", "upstream rate limit", ticket, api.key):
        assert private not in server.log


def test_a_draining_server_is_not_ready(serve):
    server = serve(flags=["--keep-alive", "30"])
    with server.client().socket("/healthz") as kept, AgentRun(server.api()).follow() as stream:
        until(lambda: b"ok" in kept.recv(1000))
        server.process.terminate()
        list(stream)
        kept.sendall(b"GET /readyz HTTP/1.1\r\nHost: x\r\n\r\n")
        assert kept.recv(1000).startswith(b"HTTP/1.1 503")


@pytest.mark.long
def test_5000_readers_that_reconnect_together_are_served_within_the_pool(serve, database):
    server = serve(2)
    stream = NamedStream(server.api(max_streams=5000))
    stream.write("seen", "missed")
    counting = """SELECT count(*) FROM pg_stat_activity
                  WHERE datname = current_database() AND application_name LIKE 'arbiter%'"""
    with contextlib.ExitStack() as stack:
        path, peak = f"{stream.path}?last_event_id=1", 0
        sockets = [stack.enter_context(stream.api.socket(path)) for _ in range(5000)]
        for number, sock in enumerate(sockets):
            received = b""
            while b"missed" not in received:
                received += (chunk := sock.recv(4096))
                assert chunk and received.startswith(b"HTTP/1.1 200")
            if number % 250 == 0:
                peak = max(peak, sql(database, counting)[0][0])
    assert peak <= 2 * 12


def test_nginx_passes_events_at_once_and_keeps_a_browser_trying(serve):
    server = serve()
    stream = NamedStream(server.api())
    url = stream.api.send_json("/v1/tickets", {"url": stream.path})["url"]
    with nginx(server) as front, Api(front.url) as browser, Api(front.url, stream.api.key) as api:
        with browser.follow(url) as live:
            stream.write("x" * 2_000_000, "now", via=api)
            assert stream.read(live, 2)[1] == "now"
        os.killpg(server.process.pid, signal.SIGKILL)
        server.process.wait()
        until(lambda: api.follow(stream.path).status == 502)
        away = browser.get(url, headers={"Origin": "https://app.example"})
        assert (away.status_code, away.text) == (200, "retry: 1000\n\n")
        assert away.headers["Content-Type"] == "text/event-stream"
        assert away.headers["Cache-Control"] == "no-store, no-transform"
        assert away.headers["Access-Control-Allow-Origin"] == "https://app.example"
        assert (
            browser.get("/healthz").status_code
            == browser.post(stream.write_path).status_code
            == 502
        )
        assert stream.path in front.logs() and "ticket" not in front.logs()


@pytest.mark.parametrize("direct", [True, False])
def test_behind_pgbouncer_it_listens_directly_or_warns_and_polls(serve, database, direct):
    with pgbouncer(database) as pooled:
        reading = serve(DATABASE_URL=pooled, ARBITER_LISTEN_URL=database if direct else None)
        stream = NamedStream(serve().api())
        until(
            lambda: reading.probe()["listening"] if direct else "ARBITER_LISTEN_URL" in reading.log
        )
        api = reading.client(stream.api.key)
        with stream.follow(via=api) as live:
            began = time.monotonic()
            for text in "abcd":
                stream.write(text)
                assert stream.read(live, 1) == [text]
            assert time.monotonic() - began < 20  # The slow poll alone would take thirty.
        assert list(api.orchestrate("pooled"))[-1].json["content"] == "pooled"
        assert reading.probe()["listening"] == direct == ("ARBITER_LISTEN_URL" not in reading.log)
