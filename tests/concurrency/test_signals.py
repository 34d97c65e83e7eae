import signal

import pytest

from arbiter.client.producer import Producer
from arbiter.store.append import Change, Write
from arbiter.store.group_commit import LARGE_BYTES
from arbiter.store.streams import StreamRef
from tests.support.patched import under_gevent
from tests.support.waiting import until


def test_the_threads_of_a_task_leave_term_to_the_main_one(log, monkeypatch):
    blocked = {}

    def note(who):
        blocked[who] = signal.SIGTERM in signal.pthread_sigmask(signal.SIG_BLOCK, [])

    def write(who, size):
        def plan(_tx, stream):
            note(who)
            return Change(stream)

        log.append(Write(StreamRef("default", "stream", who), plan, True, size=size))

    monkeypatch.setattr(log.hints, "_notify", lambda _: note("hints") or True)
    log.hints.send({"key": 1})
    until(lambda: blocked)
    assert blocked["hints"]
    write("group", 0)
    write("lane", LARGE_BYTES + 1)
    producer = Producer(lambda _: note("producer"), 60)
    producer.add("line", 4)
    producer.finish()
    note("main")
    assert blocked == {"hints": True, "group": True, "lane": True, "producer": True, "main": False}


@pytest.mark.slow
def test_under_gevent_the_process_still_gets_term():
    script = """
        import signal
        from arbiter.client.producer import Producer
        Producer(lambda items: None, 60).finish()
        seen["blocked"] = list(signal.pthread_sigmask(signal.SIG_BLOCK, []))
    """
    assert under_gevent(script) == {"blocked": []}
