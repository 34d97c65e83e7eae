"""A hint follows its commit, and nothing that befalls it harms the write."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from arbiter.errors import Unavailable
from arbiter.store import hints
from tests.store.test_append import A, B, stored, write
from tests.support.dialects import NamedStream
from tests.support.postgres import sql_session
from tests.support.server import ROOT, environment
from tests.support.waiting import until

SCRIPT = """
import os, sys
if sys.argv[1] == "gevent":
    import gevent.monkey; gevent.monkey.patch_all()
from tests.support.host import make_host
host = make_host(os.environ["DATABASE_URL"])
host.arbiter.init_app(host.app, host.db)
with host.app.app_context():
    if sys.argv[1] == "killed":
        host.app.extensions["arbiter"].runtime.log.hints.send = lambda *_: os.kill(os.getpid(), 9)
    session = host.db.session
    host.arbiter.publish("orders", {"text": "a"}, "note", tenant=sys.argv[2], session=session)
    session.commit()
    if sys.argv[1] == "no exit handlers":
        os._exit(0)
"""


@pytest.fixture
def heard(database):
    """A function that gives the last seqs of each hint so far."""

    def heard():
        cursor.execute("SELECT 1")
        return [hints.parse_hints(notice.payload)[1] for notice in cursor.connection.notifies]

    with sql_session(database) as cursor:
        cursor.execute(f"LISTEN {hints.CHANNEL}")
        yield heard


def script(database, kind, tenant="default"):
    command = [sys.executable, "-c", SCRIPT, kind, tenant]
    return subprocess.run(command, cwd=ROOT, env=environment(DATABASE_URL=database), timeout=60)


def test_a_hint_follows_a_commit_and_never_a_rollback(log, heard):
    with pytest.raises(KeyError), log.db.transaction() as tx:
        log.append_in(tx, write(B, 1))
        raise KeyError
    log.append(write(A, 1, 2))
    assert until(heard) == [{A.key: 2}]


@pytest.mark.parametrize("error", [Unavailable, KeyError])
def test_a_hint_that_fails_neither_fails_nor_repeats_its_write(log, heard, monkeypatch, error):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch, ThreadPoolExecutor(8) as pool:
        patch.setattr(log.pools.hints, "command", fail)
        list(pool.map(lambda n: log.append(write(A, n)), range(40)))
    assert sorted(int(data) for _, data in stored(log, A)) == list(range(40))
    assert until(heard) == [{A.key: 40}]  # They were gathered, and tried again.


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gevent", "no exit handlers"])
def test_a_script_sends_its_hint_before_it_ends(database, heard, kind):
    assert script(database, kind).returncode == 0
    assert [list(hint.values()) for hint in until(heard, 2)] == [[1]]


@pytest.mark.slow
def test_an_event_whose_hint_is_never_sent_reaches_a_live_reader_once(server, api):
    stream = NamedStream(api)
    with stream.follow() as live:
        assert script(server.database, "killed", api.tenant).returncode == -9
        assert stream.read(live, 1) == ["a"]
        stream.write("b")
        assert stream.read(live, 1) == ["b"]
