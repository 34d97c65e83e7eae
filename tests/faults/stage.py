"""Two servers of two workers behind nginx, on one Postgres, and what can befall them."""

import contextlib
import multiprocessing
import os
import random
import signal
import sys
import time
from types import SimpleNamespace

from tests.faults.history import INTERRUPTED, check
from tests.faults.workload import Workload
from tests.support.fronts import nginx
from tests.support.postgres import Cluster, new_key, sql
from tests.support.proxy import DatabaseProxy
from tests.support.server import Server
from tests.support.sse import Api
from tests.support.waiting import until

LEASE_SECONDS = 4
SETTINGS = {
    "ARBITER_LEASE_SECONDS": LEASE_SECONDS,
    "ARBITER_HEARTBEAT_SECONDS": 2,
    "ARBITER_CYCLE_SECONDS": 15,
}


def _work(url, key, signals, seed, results):
    workload = Workload(url, key, signals, seed)
    try:
        workload.run()
        results.send((workload.histories, workload.executed, workload.longest_wait))
    finally:
        results.close()


class Stage(contextlib.ExitStack):
    """Faults that end a process fall on the first server. The second lives on, to show leaks."""

    def __init__(self, seed):
        super().__init__()
        self.chance, self._seed = random.Random(seed), seed
        #: Which pids were killed or frozen, and from when to when. Lost answers are under None.
        self._harmed = []
        self._faults = []

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.cluster = Cluster()
            stack.callback(lambda: self.cluster.close())
            database = self.cluster.new_database()
            self._name = database.rpartition("/")[2]
            self.proxy = stack.enter_context(contextlib.closing(DatabaseProxy(database)))
            self.servers = [Server(self.proxy.url, 2, **SETTINGS) for _ in range(2)]
            for server in self.servers:
                stack.callback(server.close)
                server.start()
            self.mortal, self.lasting = self.servers
            url = stack.enter_context(nginx(*self.servers)).url
            self.api = stack.enter_context(Api(url, new_key(database)))
            # In a process of its own, so that it does not slow the database's relay.
            context = multiprocessing.get_context("spawn")
            self._signals = SimpleNamespace(
                stop=context.Event(), stalled=context.Event(), acknowledged=context.Value("q")
            )
            self._results, sender = context.Pipe(duplex=False)
            arguments = [url, self.api.key, self._signals, self._seed, sender]
            (process := context.Process(target=_work, args=arguments)).start()
            stack.callback(process.kill)
            sender.close()
            until(lambda: self.acknowledged > 1000, 60)
            self.push(stack.pop_all())
        return self

    @property
    def acknowledged(self):
        return self._signals.acknowledged.value

    def suffer(self, fault):
        self._faults.append((fault.__name__, time.time()))
        fault(self)
        self.recover()

    def recover(self):
        """Wait until writes flow again."""
        target = self.acknowledged + 300
        until(lambda: self.acknowledged >= target, 60, "writes to flow again")

    def finish(self):
        """The count of each violation, and the longest that a reader waited for an event."""
        self._signals.stop.set()
        histories, executed, longest_wait = self._results.recv()
        for history, pid, began, ended in executed:
            # A run with no pid was cut down before its first word, by whatever fault was on.
            history.owner_harmed = any(
                start <= ended and began <= end and (pid is None or pid in pids)
                for pids, start, end in self._harmed
            )
            if history.outcome == INTERRUPTED and not history.owner_harmed:
                lately = [name for name, at in self._faults if at < ended][-3:]
                place = f"in worker {pid} at {time.ctime(began)}, after {lately}"
                print(f"ended by mistake {place}: {history.error}", file=sys.stderr)
        counts = check(histories)
        unended = "SELECT count(*) FROM arbiter.streams WHERE worker_id IS NOT NULL"
        with contextlib.suppress(AssertionError):
            until(lambda: self._sql(unended) == [(0,)], 30)
        counts["runs left open"] += self._sql(unended)[0][0]
        return counts, longest_wait

    def _sql(self, statement):
        return sql(self.cluster.url(self._name), statement)

    @contextlib.contextmanager
    def _harming(self, *pids):
        start = time.time()
        yield
        self._harmed.append((pids, start, time.time() + 1))

    def _replace_workers(self, pids):
        until(lambda: len(now := set(self.mortal.worker_pids)) == 2 and not now & set(pids), 45)

    def kill_worker(self):
        with self._harming(pid := self.chance.choice(self.mortal.worker_pids)):
            os.kill(pid, signal.SIGKILL)
        self._replace_workers([pid])

    def kill_server(self):
        with self._harming(*self.mortal.worker_pids):
            self.mortal.kill()
        self.mortal.start()

    def freeze_worker(self):
        with self._harming(pid := self.chance.choice(self.chance.choice(self.servers).worker_pids)):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(LEASE_SECONDS + 1.5)
            os.kill(pid, signal.SIGCONT)

    def hup(self):
        pids = self.mortal.worker_pids
        self.mortal.process.send_signal(signal.SIGHUP)
        self._replace_workers(pids)

    def term(self):
        self.mortal.restart()

    def crash_postgres(self):
        with self._harming():
            self.cluster.stop("immediate")
            time.sleep(self.chance.choice([0, 1, LEASE_SECONDS + 1]))
            self.cluster.start()

    def kill_connections(self):
        with self._harming():
            ours = "application_name LIKE 'arbiter%'"
            self._sql(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {ours}")

    def half_open_connections(self):
        with self._harming():
            self.proxy.silence()
            time.sleep(7)  # Until the deadline of every statement has passed.
            self.proxy.cut(only_silent=True)  # As the kernel does in the end.

    def lose_commit_answers(self):
        with self._harming():
            self.proxy.answers_to_lose = 4
            until(lambda: self.proxy.answers_to_lose <= 0)

    def stall_readers(self):
        with contextlib.ExitStack() as stack:
            for _ in range(20):
                stack.enter_context(self.api.socket("/v1/streams/orders/sse", receive_buffer=4096))
            self._signals.stalled.set()
            time.sleep(2)
            self._signals.stalled.clear()

    def promote_standby(self):
        standby = self.cluster.start_synchronous_standby()
        self.recover()
        with self._harming():
            self.cluster.close()
            self.cluster = standby
            standby.control("promote")
            self.proxy.target = standby.port

    def rolling_restart(self):
        for server in self.servers:
            server.restart()
            self.recover()


FAULTS = (
    Stage.kill_worker,
    Stage.kill_server,
    Stage.freeze_worker,
    Stage.hup,
    Stage.term,
    Stage.crash_postgres,
    Stage.kill_connections,
    Stage.half_open_connections,
    Stage.lose_commit_answers,
    Stage.stall_readers,
    Stage.promote_standby,
)


def schedule(chance):
    """Every fault once, in a new order each round."""
    while True:
        yield from chance.sample(FAULTS, len(FAULTS))
