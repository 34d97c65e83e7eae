"""Which faults there are, how often each comes, and which may come at the same time."""

import itertools
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

from tests.faults import database_faults, load_faults, server_faults

#: Stands for the one server that a fault is given. Faults of one kind take the servers in turn.
VICTIM = "victim"
SERVERS = frozenset({0, 1, 2})


@dataclass(frozen=True)
class Fault:
    """A fault waits while another breaks a part that it breaks or needs, or needs what it breaks.

    It needs a part if a fault there would blunt it, or would rightly fail what it checks.
    """

    function: Callable
    #: How often it comes in a round.
    times: int
    breaks: set
    needs: set = frozenset()
    victims: tuple = (0, 1)
    victim: int | None = None

    @property
    def name(self):
        return self.function.__name__.replace("_", " ")

    def aimed_at(self, victim):
        if VICTIM not in self.breaks:
            return self
        return replace(self, breaks=self.breaks - {VICTIM} | {victim}, victim=victim)

    def clashes_with(self, other):
        return bool(self.breaks & (other.breaks | other.needs) or self.needs & other.breaks)


_DATABASE = {"database"}
#: For a fault that watches every lease, or in which a new worker would rightly end the others'.
_ALL_WELL = {"database", "connections", *SERVERS}
FAULTS = (
    Fault(server_faults.kill_worker, 20, {VICTIM}),
    # A server does not start without its database, and a run cannot end within its grace.
    Fault(server_faults.kill_server, 4, {VICTIM}, _DATABASE),
    Fault(server_faults.hup, 2, {VICTIM}, _DATABASE),
    Fault(server_faults.term, 1, {VICTIM}, _DATABASE),
    Fault(server_faults.freeze_worker, 3, {VICTIM}, _DATABASE, victims=(0, 1, 2)),
    Fault(server_faults.kill_before_hint, 1, {VICTIM}, _ALL_WELL),
    Fault(load_faults.stall_readers, 12, {"readers"}, _DATABASE),
    Fault(load_faults.stall_in_large_replay, 1, {"readers"}, _ALL_WELL),
    Fault(load_faults.overload, 1, {"readers"}, _ALL_WELL),
    Fault(database_faults.crash_postgres, 2, _DATABASE),
    Fault(database_faults.kill_postgres, 2, _DATABASE),
    Fault(database_faults.slow_disk, 1, _DATABASE),
    Fault(database_faults.full_disk, 1, _DATABASE, SERVERS),
    Fault(database_faults.kill_connections, 30, {"connections"}, _DATABASE),
    Fault(database_faults.lose_commit_answers, 33, {"connections"}, _DATABASE),
    Fault(database_faults.half_open_connections, 1, _DATABASE, _ALL_WELL),
    Fault(database_faults.slow_lookup, 1, _DATABASE, _ALL_WELL),
    Fault(database_faults.silent_first_host, 1, _DATABASE, _ALL_WELL),
    Fault(database_faults.lag_standby, 13, {"standby"}),
    Fault(database_faults.kill_standby, 9, {"standby"}),
    Fault(database_faults.promote_standby, 1, {"database", "standby"}),
)


def rounds(chance):
    """Lists of faults, each in a new order. The first has every kind once."""
    victims = {fault.name: itertools.cycle(fault.victims) for fault in FAULTS}
    for number in itertools.count():
        faults = [
            fault.aimed_at(next(victims[fault.name]))
            for fault in FAULTS
            for _ in range(fault.times if number else 1)
        ]
        yield chance.sample(faults, len(faults))


def run_round(faults, suffer, enough=lambda: False):
    """Start each fault as soon as it clashes with none that is on. The first error ends that."""
    waiting, on = list(faults), {}
    with ThreadPoolExecutor(len(faults)) as pool:
        while on or (waiting and not enough()):
            for fault in list(waiting) if not enough() else ():
                if not any(map(fault.clashes_with, on.values())):
                    waiting.remove(fault)
                    on[pool.submit(suffer, fault)] = fault
            for over in wait(on, return_when=FIRST_COMPLETED).done:
                del on[over]
                over.result()
