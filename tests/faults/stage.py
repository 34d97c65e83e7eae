"""Two servers of two workers behind nginx, under load, and the record of what befell them."""

import contextlib
import itertools
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from types import SimpleNamespace

from tests.faults.databases import Databases
from tests.faults.errand_history import ROWS_TABLE, add_evidence, check_errand
from tests.faults.history import INTERRUPTED, check
from tests.faults.workload import Workload
from tests.support.fronts import nginx
from tests.support.postgres import new_key
from tests.support.server import Server
from tests.support.sse import Api
from tests.support.waiting import until

LEASE_SECONDS = 4
SETTINGS = {
    "ARBITER_LEASE_SECONDS": LEASE_SECONDS,
    "ARBITER_HEARTBEAT_SECONDS": 2,
    "ARBITER_CYCLE_SECONDS": 15,
}
#: A leaving worker gives its runs 8 s. The resumable ones take longer, and the others less.
FLAGS = ["--graceful-timeout", "10"]
_SETTLED = """SELECT id FROM arbiter.workers WHERE pid = ANY(%s)
              AND renewed_at > %s AND gauges->>'listeners_up' = '1'"""


def _work(url, key, signals, seed, results):
    workload = Workload(url, key, signals, seed)
    try:
        workload.run()
        runs = workload.executed, workload.relayed, workload.errands
        results.send((workload.histories, *runs, workload.longest_wait))
    finally:
        results.close()


class Stage(contextlib.ExitStack):
    """Faults that end a process fall on both `mortal` servers.

    A leak shows only in a process that lives long. So `with_lasting` adds a server of one worker,
    which takes its share of the load and of every other fault.
    """

    def __init__(self, seed, with_lasting=False):
        super().__init__()
        self.chance, self._seed = random.Random(seed), seed
        #: Which pids were killed or frozen, and from when to when. Lost answers are under None.
        self._harmed = []
        self._faults = []
        self._with_lasting = with_lasting
        #: Of the streams that faults write themselves.
        self.histories = []
        #: How often a resumable run went on in another attempt. `finish` counts them.
        self.resumptions = 0
        #: What the durable runs went through, which shows that their counts had a chance to fail.
        self.exercised = Counter()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.databases = databases = Databases(stack)
            databases.sql(ROWS_TABLE)
            self._notes = stack.enter_context(tempfile.NamedTemporaryFile("r"))
            settings = SETTINGS | databases.settings | {"ERRAND_NOTES": self._notes.name}
            self.servers = [
                Server(databases.url, workers, "tests.faults.app:app", FLAGS, **settings)
                for workers in ((2, 2, 1) if self._with_lasting else (2, 2))
            ]
            for server in self.servers:
                stack.callback(server.close)
                server.start()
            self.mortal = self.servers[:2]
            self.lasting = self.servers[2] if self._with_lasting else None
            self._victims = itertools.cycle(self.mortal)
            url = stack.enter_context(nginx(*self.servers)).url
            self.api = stack.enter_context(Api(url, new_key(databases.direct_url)))
            # In a process of its own, so that it does not slow the database's relay.
            context = multiprocessing.get_context("spawn")
            self.signals = SimpleNamespace(
                stop=context.Event(), stalled=context.Event(), acknowledged=context.Value("q")
            )
            self._results, sender = context.Pipe(duplex=False)
            arguments = [url, self.api.key, self.signals, self._seed, sender]
            (process := context.Process(target=_work, args=arguments)).start()
            stack.callback(process.kill)
            sender.close()
            until(lambda: self.acknowledged > 1000, 60)
            self.push(stack.pop_all())
        return self

    @property
    def acknowledged(self):
        return self.signals.acknowledged.value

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
        self.signals.stop.set()
        histories, executed, relayed, errands, longest_wait = self._results.recv()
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
        for history, began, ended in relayed:
            self.resumptions += len(history.owners) - 1
            history.crashes = sum(
                start <= ended
                and began <= end
                and any(owner in (None, pid) for owner in history.owners for pid in pids)
                for pids, start, end in self._harmed
            )
            if history.outcome == INTERRUPTED and history.crashes < 3:
                print(f"failed in workers {history.owners}: {history.error}", file=sys.stderr)
        counts = check(histories + self.histories)
        counts.update(self._check_errands(errands))
        unended = "SELECT count(*) FROM arbiter.runs WHERE state <> 'ended'"
        with contextlib.suppress(AssertionError):
            until(lambda: self.databases.sql(unended) == [(0,)], 30)
        counts["runs left open"] += self.databases.sql(unended)[0][0]
        return counts, longest_wait

    def _check_errands(self, errands):
        add_evidence(errands, self._notes, self.databases.sql("SELECT * FROM errand_rows"))
        counts = Counter()
        for errand in errands:
            counts.update(found := check_errand(errand))
            if +found:
                print(f"{dict(+found)} in {errand}", file=sys.stderr)
            self.exercised.update(errand.exercised())
        return counts

    @contextlib.contextmanager
    def harming(self, *pids):
        """Runs of these workers may end meanwhile. More may be added to the list that it gives."""
        start, pids = time.time(), list(pids)
        yield pids
        self._harmed.append((pids, start, time.time() + 1))

    def next_victim(self):
        """The server for a fault that ends a process. They take turns."""
        return next(self._victims)

    def settled_leases(self):
        """The id of every worker's lease, once each has renewed it again and listens for hints."""
        pids = [pid for server in self.servers for pid in server.worker_pids]
        [(now,)] = self.databases.sql("SELECT arbiter.now_ms()")

        def leases():
            found = {lease for (lease,) in self.databases.sql(_SETTLED, [pids, now])}
            return len(found) == len(pids) and found

        return until(leases, 60, "every worker to settle")

    def rolling_restart(self):
        for server in self.mortal:
            server.restart()
            self.recover()
