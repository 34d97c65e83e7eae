"""Two servers of two workers behind nginx, under load, and the record of what befell them."""

import contextlib
import json
import multiprocessing
import random
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter, defaultdict
from types import SimpleNamespace

from tests.faults.chat_history import Turn, check_turn
from tests.faults.databases import Databases
from tests.faults.errand_history import ROWS_TABLE, add_evidence, check_errand
from tests.faults.history import INTERRUPTED, Aftermath, check, check_aftermaths
from tests.faults.servers import SoakServer
from tests.faults.workload import Workload
from tests.support.fronts import nginx
from tests.support.postgres import new_key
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
        results.send({name: value for name, value in vars(workload).items() if name[0] != "_"})
    finally:
        results.close()


def _clock(seconds):
    return f"{time.strftime('%T', time.localtime(seconds))}.{int(seconds % 1 * 10)}"


class Stage(contextlib.ExitStack):
    """Faults that end a process fall on both `mortal` servers.

    A leak shows only in a process that lives long. So `with_lasting` adds a server of one worker,
    which takes its share of the load and of every other fault.
    """

    def __init__(self, seed, with_lasting=False):
        super().__init__()
        self.chance, self._seed = random.Random(seed), seed
        #: Which pids were killed or frozen, and from when to when. Other faults name no pid.
        self._harmed = []
        self._with_lasting = with_lasting
        self._errors, self._lock = 0, threading.Lock()
        self.suffered = Counter()
        #: What faults record themselves.
        self.histories, self.turns, self.aftermaths, self.disk_logs = [], [], [], []
        #: What the load went through, which shows that its counts had a chance to fail.
        self.exercised = Counter()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.databases = databases = Databases(stack)
            databases.sql(ROWS_TABLE)
            self._notes = stack.enter_context(tempfile.NamedTemporaryFile("r"))
            settings = SETTINGS | databases.settings | {"ERRAND_NOTES": self._notes.name}
            self.servers = [
                SoakServer(databases.url, workers, "tests.faults.app:app", FLAGS, **settings)
                for workers in ((2, 2, 1) if self._with_lasting else (2, 2))
            ]
            for server in self.servers:
                stack.callback(server.close)
                server.start()
            self.mortal = self.servers[:2]
            self.lasting = self.servers[2] if self._with_lasting else None
            url = stack.enter_context(nginx(*self.servers)).url
            key = new_key(databases.direct_url, max_streams=10_000)
            self.api = stack.enter_context(Api(url, key))
            # In a process of its own, so that it does not slow the database's relay.
            context = multiprocessing.get_context("spawn")
            self.signals = SimpleNamespace(
                **{name: context.Event() for name in ("stop", "stalled", "failed")},
                acknowledged=context.Value("q"),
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
        began = time.time()
        fault.function(self, *([] if fault.victim is None else [self.servers[fault.victim]]))
        self.recover()
        with self._lock:
            self.suffered[fault.name] += 1
            print(f"{_clock(began)} to {_clock(time.time())}: {fault.name}", file=sys.stderr)

    def recover(self):
        """Wait until writes flow again."""
        target = self.acknowledged + 1000
        until(lambda: self.acknowledged >= target, 60, "writes to flow again")

    @contextlib.contextmanager
    def noting_errors(self):
        """Print and count an error in the block, and go on, so that the other counts are kept."""
        try:
            yield
        except Exception:
            traceback.print_exc(file=sys.__stderr__)
            self._errors += 1

    def finish(self):
        """The count of each violation, and the longest that a reader waited for an event."""
        counts, longest_wait = Counter(), 0
        if self._errors:
            with self.noting_errors():
                self.databases.mend()
        self.signals.stop.set()
        with self.noting_errors():
            work = SimpleNamespace(**self._results.recv())
            longest_wait, self._errors = work.longest_wait, self._errors + work.errors
            self._attribute_harm(work.executed, work.relayed)
            counts.update(check(work.histories + self.histories))
            counts.update(check_aftermaths(self.aftermaths))
            notes = [json.loads(line) for line in self._notes]
            counts.update(self._check_turns(work.turns, [n for n in notes if n[1] == "chat"]))
            counts.update(self._check_errands(work.errands, [n for n in notes if n[1] != "chat"]))
            unended = "SELECT count(*) FROM arbiter.runs WHERE state <> 'ended'"
            with contextlib.suppress(AssertionError):
                until(lambda: self.databases.sql(unended) == [(0,)], 30)
            counts["runs left open"] += self.databases.sql(unended)[0][0]
        counts["errors that cut the soak short"] = self._errors
        return counts, longest_wait

    def _harms(self, began, ended):
        """For each fault in that time, the pids that it harmed."""
        return [pids for pids, start, end in self._harmed if start <= ended and began <= end]

    def _was_harmed(self, pid, began, ended):
        """A run with no pid was cut down before its first word, by whatever fault was on."""
        return any(pid is None or pid in pids for pids in self._harms(began, ended))

    def _attribute_harm(self, executed, relayed):
        for history, pid, began, ended in executed:
            history.owner_harmed = self._was_harmed(pid, began, ended)
            if history.outcome == INTERRUPTED and not history.owner_harmed:
                place = f"in worker {pid} at {_clock(began)}"
                print(f"ended by mistake {place}: {history.error}", file=sys.stderr)
        for history, began, ended in relayed:
            self.exercised["resumable runs that went on elsewhere"] += len(history.owners) - 1
            history.crashes = sum(
                any(owner in (None, pid) for owner in history.owners for pid in pids)
                for pids in self._harms(began, ended)
            )
            if history.outcome == INTERRUPTED and history.crashes < 3:
                print(f"failed in workers {history.owners}: {history.error}", file=sys.stderr)

    def _check_turns(self, turns, notes):
        counts, owners = Counter(dict.fromkeys(check_turn(Turn("")), 0)), defaultdict(list)
        for _, _, message_id, pid in notes:
            owners[message_id].append(pid)
        for turn in turns + self.turns:
            turn.owners = owners[turn.message_id]
            pid = turn.owners[0] if turn.owners else None
            turn.owner_harmed = self._was_harmed(pid, turn.began, turn.ended)
            counts.update(found := check_turn(turn))
            if +found:
                print(f"{dict(+found)} at {_clock(turn.began)} in {turn}", file=sys.stderr)
        self.exercised.update(f"answers that ended in {turn.ending}" for turn in turns)
        return counts

    def _check_errands(self, errands, notes):
        add_evidence(errands, notes, self.databases.sql("SELECT * FROM errand_rows"))
        counts = Counter()
        for errand in errands:
            owners = {pid for pids in errand.owners.values() for pid in pids}
            harms = self._harms(errand.began, errand.ended)
            errand.crashes = sum(not owners.isdisjoint(pids) for pids in harms)
            counts.update(found := check_errand(errand))
            if +found:
                print(f"{dict(+found)} at {_clock(errand.began)} in {errand}", file=sys.stderr)
            self.exercised.update(errand.exercised())
        return counts

    @contextlib.contextmanager
    def harming(self, *pids):
        """Runs of these workers may end meanwhile. More may be added to the list that it gives."""
        start, pids = time.time(), list(pids)
        try:
            yield pids
        finally:
            self._harmed.append((pids, start, time.time() + 1))

    @contextlib.contextmanager
    def keeping_leases(self):
        """No worker may lose its lease in the block."""
        before = self.settled_leases()
        yield
        self.aftermaths.append(Aftermath(before, self.settled_leases()))

    def log_from_now(self):
        """A function that returns what the servers have logged since this call."""
        offsets = {server: server.log_size for server in self.servers}
        return lambda: "".join(server.log_since(offset) for server, offset in offsets.items())

    def settled_leases(self, *servers):
        """The id of each worker's lease, once it has renewed that again and listens for hints.

        They are the workers of the given servers, or else of all.
        """
        pids = [pid for server in servers or self.servers for pid in server.worker_pids]
        [(now,)] = self.databases.sql("SELECT arbiter.now_ms()")

        def leases():
            time.sleep(0.1)  # Each look costs Postgres a new process.
            found = {lease for (lease,) in self.databases.sql(_SETTLED, [pids, now])}
            return len(found) == len(pids) and found

        return until(leases, 60, "every worker to settle")

    def rolling_restart(self):
        for server in self.mortal:
            server.restart()
            self.recover()
