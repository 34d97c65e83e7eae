"""The log as one process uses it: its connections, and the ways to write."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Protocol

from arbiter.concurrency.threads import HomeThread
from arbiter.errors import ArbiterError
from arbiter.postgres.connections import Address
from arbiter.postgres.database import Transaction
from arbiter.postgres.pools import Pools
from arbiter.settings import Settings
from arbiter.store import ranges, signals
from arbiter.store.append import Change, Plan, Write, apply_writes, defer_create, lock_streams
from arbiter.store.events import Filter, NewEvent, Page
from arbiter.store.fast_append import append_fast, count_events, defer_append
from arbiter.store.group_commit import COMMITS_PER_GATHER, LANE_LOCK_SECONDS, GroupCommit, Haste
from arbiter.store.hints import UNKNOWN_SEQ, Hints, RunSql
from arbiter.store.idempotency import Idempotency, create_once
from arbiter.store.read import read_all
from arbiter.store.streams import Stream, StreamRef, load_stream, load_streams


class Store(Protocol):
    """Writing and reading streams. `Log` does it in Postgres, and `MemoryLog` for tests."""

    def append(self, write: Write) -> Any: ...

    def append_all(self, writes: Sequence[Write], once: Idempotency | None = None) -> list[Any]: ...

    def create(self, ref: StreamRef, plan: Plan, once: Idempotency | None) -> Any: ...

    def load(self, *refs: StreamRef) -> list[Stream]: ...

    def remake_if_lost(self, stream: Stream, after: int) -> Stream: ...

    def pages(self, ref: StreamRef, tx: Transaction | None = None) -> Iterable[Page]: ...

    def read_up_to(
        self, ref: StreamRef, after: int, limit: int, wanted: Filter
    ) -> tuple[Page, bool]: ...

    def cursor_before_last(self, stream: Stream, count: int, upto: int, wanted: Filter) -> int: ...


class Log:
    """One process's way to the streams in Postgres: its pools, group commit and hints."""

    def __init__(
        self, address: Address, lease_seconds: float, connections: int = Settings.max_connections
    ) -> None:
        #: The random tag by which this process knows its own hints.
        self.origin = secrets.token_hex(6)
        #: Called after each commit of this process with its events, so they need not be read back.
        self.on_commit: Callable[[list[Page]], None] = lambda pages: None
        #: Called with each signal of this process, which so needs no NOTIFY to arrive here.
        self.on_signal: Callable[[signals.Signal], None] = lambda signal: None
        #: What this process has done since the counts were last collected.
        self.counts: Counter[str] = Counter()
        self.lease_seconds = lease_seconds
        self.pools = Pools(address, connections, lease_seconds)
        self.db = self.pools.shared
        self.home = HomeThread()
        self.hints = Hints(self.pools.hints, self.origin, self.home)
        self._group = GroupCommit(self.pools.group, self.pools.lanes, self._apply, self._committed)

    def append(self, write: Write) -> Any:
        """Commit a write together with its neighbours, and return its answer."""
        return self._group.submit(write)

    def begin_append(self, write: Write, then: Callable[[Any], None]) -> None:
        """Queue a write without waiting. `then` gets its answer or error, and must not wait."""
        self._group.begin(write, then)

    def before_next_commit(self, callback: Callable[[], None], haste: Haste = Haste.NOW) -> None:
        """Call `callback` just before a group commit, so that it can `begin_append` all it has."""
        self._group.before_next_commit(callback, haste)

    @property
    def gather_seconds(self) -> float:
        """How long buffered output waits now, so that more of it shares a write."""
        return self._group.gather_seconds

    @property
    def lag_seconds(self) -> float:
        """How long the group commit that is under way has taken so far."""
        return self._group.lag_seconds

    def shared_transaction(self) -> AbstractContextManager[Transaction]:
        """Begin a transaction for the work of many, which raises LockBusy before it waits long."""
        return self.pools.lanes.transaction(LANE_LOCK_SECONDS)

    def append_in(self, tx: Transaction, *writes: Write) -> list[Any]:
        """Make writes a part of `tx`, and return their answers. Any refusal is raised."""
        answers, pages = append_fast(tx, writes, all_or_none=True)
        if not pages:
            return raise_refusal(self._apply(tx, lock_streams(tx, writes), writes))
        tx.after_commit.append(partial(self._committed, pages, count_events(writes)))
        return answers

    def open_in(self, tx: Transaction, new: StreamRef | Stream, plan: Plan) -> Any:
        """Make a stream of a fresh name in `tx`. Given its blank row, that takes no round trip."""
        if isinstance(new, StreamRef):
            return self.append_in(tx, Write(new, plan, True))[0]
        return raise_refusal(self._apply(tx, {new.ref.key: new}, [Write(new.ref, plan)]))[0]

    def defer_append(
        self, tx: Transaction, events: Mapping[StreamRef, Sequence[NewEvent]], max_events: int
    ) -> None:
        """Make appends a part of `tx`, with no round trip, to streams that are never closed.

        One that is missing is made, and keeps `max_events`.
        """
        defer_create(tx, events, max_events)
        defer_append(tx, {ref.key: own for ref, own in events.items()})
        grown = [Page(Stream(ref), UNKNOWN_SEQ, UNKNOWN_SEQ) for ref in events]
        tx.after_commit.append(partial(self._committed, grown, sum(map(len, events.values()))))

    def append_alone(self, write: Write) -> Any:
        """Commit a write in a transaction of its own, for a plan that is slow or takes locks."""
        with self.db.transaction() as tx:
            return self.append_in(tx, write)[0]

    def append_all(self, writes: Sequence[Write], once: Idempotency | None = None) -> list[Any]:
        """Commit writes to several streams, all or none, and return their answers."""
        with self.db.transaction() as tx:
            answers: list[Any] = create_once(tx, once, lambda: self.append_in(tx, *writes))
        return answers

    def create(self, ref: StreamRef, plan: Plan, once: Idempotency | None) -> Any:
        """Make a stream under a fresh name. A repeat of `once` gets the first one's answer."""
        with self.db.transaction() as tx:
            return create_once(tx, once, lambda: self.open_in(tx, ref, plan))

    def load(self, *refs: StreamRef) -> list[Stream]:
        """Read the streams' rows. One that has no row comes back blank."""
        return load_streams(self.db, list(refs))

    def remake_if_lost(self, stream: Stream, after: int, max_events: int | None = None) -> Stream:
        """Return a reader's stream. If a restore has lost it, make it again, empty, at the floor.

        The cursor `after` then meets a gap, where it would be refused as beyond the end.
        """
        is_older = "SELECT FROM arbiter.restores WHERE floor >= %s LIMIT 1"
        if stream.id or not after or not self.db.query(is_older, [after]):
            return stream
        with self.db.transaction() as tx:
            defer_create(tx, [stream.ref], max_events)
            return load_stream(tx, stream.ref)

    def pages(self, ref: StreamRef, tx: Transaction | None = None) -> Iterable[Page]:
        """Read all of a stream's events. A plan passes its transaction."""
        return read_all(tx or self.db, ref, 0)

    def read_up_to(
        self, ref: StreamRef, after: int, limit: int, wanted: Filter
    ) -> tuple[Page, bool]:
        """Read at most `limit` events after a seq, with their times, and say if more follow."""
        return ranges.read_up_to(self.db, ref, after, limit, wanted)

    def cursor_before_last(self, stream: Stream, count: int, upto: int, wanted: Filter) -> int:
        """Find the cursor from which exactly the last `count` wanted events up to `upto` follow."""
        return ranges.cursor_before_last(self.db, stream, count, upto, wanted)

    def announce(self, pages: list[Page], run: RunSql | None = None) -> None:
        """Tell this process's readers of committed events, and then every other's."""
        if pages:
            self.home.call_soon(partial(self.on_commit, pages))
            self.hints.send({page.stream.ref.key: page.upto for page in pages}, run)

    def signal(self, signal: signals.Signal) -> None:
        """Send a signal to this process's readers, and then to every other's."""
        self.on_signal(signal)
        self.db.command(f"NOTIFY {signals.CHANNEL}, %s", [" ".join([self.origin, *signal])])

    def close(self) -> None:
        self.hints.close()
        self.pools.close()

    def _apply(
        self, tx: Transaction, streams: dict[str, Stream], writes: Sequence[Write]
    ) -> list[Any]:
        before = sum(stream.last_seq for stream in streams.values())
        outcomes, pages = apply_writes(tx, streams, writes)
        added = sum(stream.last_seq for stream in streams.values()) - before
        tx.after_commit.append(partial(self._committed, pages, added))
        return outcomes

    def _committed(self, pages: list[Page], added: int) -> None:
        self.counts["appended_events_total"] += added
        self.hints.gather_seconds = self.gather_seconds / COMMITS_PER_GATHER
        self.announce(pages)


def raise_refusal(outcomes: list[Any]) -> list[Any]:
    """Raise the first error among the writes' outcomes, or else return them."""
    for outcome in outcomes:
        if isinstance(outcome, ArbiterError):
            raise outcome
    return outcomes


def delete_plan(_tx: Transaction, stream: Stream) -> Change:
    """The plan that deletes a stream whole. It uses up a seq, so every reader notices."""
    seq = stream.or_not_found().last_seq + 1
    return Change(tombstone_of(stream, first_seq=seq + 1)._replace(last_seq=seq))


def tombstone_of(stream: Stream, first_seq: int) -> Stream:
    """Make a deleted stream's row. It keeps the last seq, so old cursors never meet new events."""
    return Stream(
        stream.ref,
        stream.now,
        stream.id,
        stream.created_at,
        first_seq=first_seq,
        last_seq=stream.last_seq,
        needs_purge=True,
        restore_floor=stream.restore_floor,
    ).close()
