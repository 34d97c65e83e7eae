"""Dividing a process's connections into pools, so that load cannot starve essential work."""

from arbiter.postgres.connections import Address
from arbiter.postgres.database import Database

MAX_LANES = 3


class Pools:
    """One process's connection pools, which open their connections on first use.

    Together they hold at most `most - 1` connections, which leaves one for LISTEN.
    """

    def __init__(self, address: Address, most: int, lease_seconds: float) -> None:
        self._all: list[Database] = []

        def pool(size: int, timeout: float | None = None) -> Database:
            self._all.append(Database(address, size, lease_seconds, timeout))
            return self._all[-1]

        #: The connection that renews the worker's lease, and is never shared. Its timeout is short,
        #: so that a statement that hangs leaves time for another try.
        self.lease = pool(1, timeout=max(1.0, lease_seconds / 4))
        self.group = pool(1)
        # With few connections, the hub and the hints take turns with the group commit, whose
        # transactions are short, and not with replays, of which thousands may be waiting.
        self.hub = pool(1) if most >= 6 else self.group
        self.hints = pool(1) if most >= 8 else self.hub
        left = most - 1 - len(self._all)
        lanes = min(MAX_LANES, (left - 1) // 2)
        #: The general pool, for requests, replays and background jobs.
        self.shared = pool(left - lanes)
        self.lanes = pool(lanes) if lanes else self.shared

    def close(self) -> None:
        for pool in self._all:
            pool.close()
