import os
import signal
from concurrent.futures import ThreadPoolExecutor

from tests.support.dialects import AgentRun
from tests.support.waiting import until


def test_the_limit_holds_over_workers_and_a_leaving_reader_frees_its_slot(server, dialect):
    limited = server.api(dialect.api.tenant, max_streams=5)
    with ThreadPoolExecutor(12) as pool:
        streams = list(pool.map(lambda _: dialect.follow(via=limited), range(12)))
    streams.sort(key=lambda stream: stream.status)
    assert [stream.status for stream in streams] == [200] * 5 + [429] * 7
    assert int(streams[-1].headers["Retry-After"]) > 0

    ticket = limited.send_json("/v1/tickets", {"url": dialect.path})["ticket"]
    browser = dialect.follow(via=server.client(), ticket=ticket)
    assert browser.status == 200 and [list(frame.fields) for frame in browser.frames] == [["retry"]]

    streams[0].close()
    until(lambda: dialect.follow(via=limited).status == 200, 5)
    limited.close()


def test_a_dead_workers_slots_are_freed(serve):
    doomed, survivor = serve(ARBITER_LEASE_SECONDS=2), serve()
    run = AgentRun(doomed.api(max_streams=1))
    elsewhere = survivor.client(run.api.key)
    with run.follow():
        assert run.follow(via=elsewhere).status == 429
        os.killpg(doomed.process.pid, signal.SIGKILL)
    until(lambda: run.follow(via=elsewhere).status == 200, 10)


def test_orchestrate_at_the_limit_starts_no_run(server):
    run = AgentRun(server.api(max_streams=1))
    with run.follow():
        assert run.api.orchestrate("hi").status == 429
    assert len(run.api.get("/v1/requests").json()["requests"]) == 1
