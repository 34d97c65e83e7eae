import contextlib
import http.client
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.dialects import AgentRun
from tests.support.postgres import sql
from tests.support.server import cli, megabytes
from tests.support.sse import parse
from tests.support.waiting import until

BACKENDS = """SELECT count(*), count(*) FILTER (WHERE now() - xact_start > '1 s')
              FROM pg_stat_activity WHERE datname = current_database()
              AND application_name LIKE 'arbiter%'"""


def test_two_thousand_idle_readers_hold_no_connection(serve, database):
    run = AgentRun(serve().api(max_streams=0))
    with run.api.idle_readers(f"{run.path}?since_seq=1", 2000) as sockets:
        run.write("to all")
        for sock in sockets:
            assert b"to all" in sock.recv(1000)
        [(connections, in_transaction)] = sql(database, BACKENDS)
    assert connections <= 12 and in_transaction == 0


@pytest.mark.long
def test_a_million_events_replay_in_flat_memory_while_others_are_answered(serve, database):
    server = serve()
    run, [pid] = AgentRun(server.api()), server.worker_pids
    sql(
        database,
        """INSERT INTO arbiter.events SELECT id, n, 0, 'note', '"' || repeat('x', 100) || '"'
           FROM arbiter.streams, generate_series(2, 1000000) n;
           UPDATE arbiter.streams SET last_seq = 1000000""",
    )
    run.api.send_json(run.path, {"type": "done", "data": {"ok": True, "content": ""}})
    before, peak, frames, answered = megabytes(pid), 0, 0, 0
    for count, chunk in enumerate(run.follow().response.iter_bytes()):
        frames += chunk.count(b"\n")
        if count % 100 == 0:
            peak = max(peak, megabytes(pid))
            answered += run.api.get(run.home).status_code == 200
    assert frames == 4 * 1_000_001 and answered > 10
    assert peak - before < 30


def test_readers_that_leave_in_any_way_leave_nothing_behind(serve, database, dialect_type):
    server = serve()
    dialect = dialect_type(server.api(max_streams=200))

    def churn():
        for count in range(200):
            with dialect.api.socket(dialect.path, "HEAD" if count % 3 == 0 else "GET") as sock:
                if count % 2:
                    sock.recv(1000)
        until(lambda: server.probe()["readers"] == 0, 5)

    until(lambda: server.probe()["listening"])
    descriptors, greenlets = server.probe()["descriptors"], server.probe("/greenlets")["count"]
    churn()
    assert server.probe()["followed"] == 0
    until(lambda: server.probe()["descriptors"] <= descriptors + 10, 5)  # The pools have filled.
    until(lambda: server.probe("/greenlets")["count"] <= greenlets + 1, 5)
    until(lambda: sql(database, "SELECT sum(held) FROM arbiter.stream_slots") == [(0,)], 5)
    with dialect.api.idle_readers(dialect.path, 200):
        assert server.probe()["readers"] == 200


@pytest.mark.long
def test_a_suspended_reader_costs_no_memory_delays_no_one_and_misses_nothing(serve):
    server = serve()
    run, [pid] = AgentRun(server.api()), server.worker_pids
    texts = [f"{n:04}".ljust(100_000, "x") for n in range(2000)]
    # On a slow machine, the writing alone outlasts the minute for which a reader may stall.
    run.api.post("/probe/stall-limit/600").raise_for_status()

    def numbers(frames):
        return [int(run.text(frame)[:4]) for frame in frames if frame.event == "note"]

    with run.api.socket(run.path, receive_buffer=4096) as suspended, ThreadPoolExecutor() as pool:
        keeping_up = pool.submit(numbers, run.follow())
        before, peak = megabytes(pid), 0
        for start in range(0, 2000, 10):
            run.write(*texts[start : start + 10])
            peak = max(peak, megabytes(pid))
        run.finish()
        assert keeping_up.result() == list(range(2000))
        assert peak - before < 90
        response = http.client.HTTPResponse(suspended)
        response.begin()
        assert numbers(parse(iter(lambda: response.read(2**20), b""))) == list(range(2000))


def test_a_reader_that_stalls_past_the_limit_is_closed_and_an_idle_one_is_not(serve):
    server = serve()
    busy, quiet = AgentRun(api := server.api()), AgentRun(api)
    api.post("/probe/stall-limit/1").raise_for_status()
    with quiet.follow() as idle, api.socket(busy.path, receive_buffer=4096):
        until(lambda: server.probe()["readers"] == 2)
        for _ in range(10):  # More than the kernel buffers for one socket.
            busy.write(*["x" * 100_000] * 10)
        until(lambda: server.probe()["readers"] == 1)
        quiet.write("a")
        assert quiet.read(idle, 1) == ["a"]


def test_a_full_worker_still_writes_and_refuses_the_next_reader_at_once(serve):
    run = AgentRun(serve(flags=["--worker-connections", "50"]).api())
    with run.api.idle_readers(run.path, 45):
        run.write("a")
        assert run.api.get("/healthz").status_code == 200
        refused = run.follow()
        assert refused.status == 503 and refused.headers["Retry-After"]
        assert "no room" in refused.json()["error"]


def test_revoking_a_key_ends_its_streams_and_no_others(serve, database):
    server = serve(2)
    run = AgentRun(server.api("doomed"))
    doomed, spared = run.follow(), run.follow(via=(other := server.api("doomed")))
    listed = cli("keys", "list", DATABASE_URL=database).stdout.decode()
    assert run.api.key not in listed + str(sql(database, "SELECT * FROM arbiter.keys"))
    assert cli("keys", "revoke", listed.splitlines()[1].split()[0], DATABASE_URL=database).stdout
    reading = threading.Thread(target=list, args=[doomed], daemon=True)
    reading.start()
    reading.join(5)
    assert not reading.is_alive() and run.follow().status == 401
    run.write("a", via=other)
    with contextlib.closing(spared):
        assert run.read(spared, 1) == ["a"]
