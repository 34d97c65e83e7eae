"""The hub: it fetches a stream's new events once for each worker, and fans them out to readers."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from arbiter.concurrency.failures import log_failure
from arbiter.concurrency.primitives import new_event, new_lock
from arbiter.errors import Unavailable
from arbiter.live.budget import ReplayBudget
from arbiter.live.frames import Ending
from arbiter.live.reader import Batch, Reader, SharedSignal
from arbiter.postgres.database import Database
from arbiter.store.events import PAGE_BYTES, Page, join_pages
from arbiter.store.metrics import count_lag
from arbiter.store.read import read_pages
from arbiter.store.signals import REDACTED, Signal
from arbiter.store.streams import Stream, StreamRef, load_ends

STREAMS_PER_READ = 32
RETRY_SECONDS = 0.25
#: The streams that views make within such a time share their first read.
NEW_READ_SECONDS = 0.1
#: The seconds that a stream's deliveries pause after each one, for each reader and event: about as
#: long as the readers need to send it. In a saturated worker, one write to each reader then carries
#: many events.
PAUSE_PER_READER_AND_EVENT = 15e-6
MAX_PAUSE_EVENTS = 8
MAX_PAUSE_SECONDS = 0.1


@dataclass(eq=False, slots=True)
class Redaction:
    """Says that copies of a stream's events up to a seq, if read before now, may be out of date."""

    upto: int


@dataclass(eq=False, slots=True)
class _Channel:
    """The hub's state for one stream that has readers in this worker."""

    ref: StreamRef
    #: The last seq that the hub has queued for the stream's readers.
    position: int
    #: The stream's count of redactions, as last seen in its row.
    redactions: int
    #: The highest seq that a hint has announced. A read is due while it is above `position`.
    hinted_seq: int = 0
    readers: set[Reader] = field(default_factory=set)
    #: Pages that this worker committed but could not deliver at once, as during a pause.
    offered: list[Page] = field(default_factory=list)
    offered_bytes: int = 0
    paused_until: float = 0.0


class Hub:
    """Delivers streams' new events to the queues of this worker's readers."""

    def __init__(self, db: Database, counts: Counter[str]) -> None:
        self._db, self._counts = db, counts
        self._lock = new_lock()
        self._wake = new_event()
        self._channels: dict[str, _Channel] = {}
        self._due: dict[_Channel, float] = {}
        self._stopped = False
        self.replay_budget = ReplayBudget()
        #: The latest redaction of each followed stream that has had one, by key.
        self.redacted: dict[str, Redaction] = {}
        #: Callbacks by hint key, for hints that signal something other than a stream's growth.
        self.watchers: dict[str, Callable[[], object]] = {}

    def subscribe(self, stream: Stream, reader: Reader, is_new: bool = False) -> int:
        """Register a reader on a stream, and return the seq after which events reach its queue.

        A stream that `is_new` has hardly grown since its view made it, so its read can wait.
        """
        when = math.ceil(time.monotonic() / NEW_READ_SECONDS) * NEW_READ_SECONDS if is_new else 0.0
        with self._lock:
            known = self._channels.get(stream.ref.key)
            channel = known or _Channel(stream.ref, stream.last_seq, stream.redactions)
            self._channels[stream.ref.key] = channel
            channel.readers.add(reader)
            # A hint that came after the view's lookup found no channel, so a new one reads once.
            self._schedule(channel, stream.last_seq + (known is None), when)
            return channel.position

    def unsubscribe(self, key: str, reader: Reader) -> None:
        with self._lock:
            if channel := self._channels.get(key):
                channel.readers.discard(reader)
                if not channel.readers:
                    del self._channels[key]
                    self._due.pop(channel, None)
                    self.redacted.pop(key, None)

    def offer(self, pages: list[Page]) -> None:
        """Deliver events that this worker has just committed, which saves reading them back."""
        with self._lock:
            for page in pages:
                if channel := self._channels.get(page.stream.ref.key):
                    unpaused = channel.paused_until < time.monotonic()
                    if unpaused and page.seqs and page.after == channel.position:
                        self._deliver(channel, page)  # Before even the producer has its answer.
                    elif page.seqs and channel.offered_bytes < PAGE_BYTES:
                        channel.offered.append(page)
                        channel.offered_bytes += page.size
                    self._schedule(channel, page.upto, 0.0)

    def hint(self, last_seqs: Mapping[str, int], delay: float = 0.0) -> None:
        """Schedule a read, after `delay` seconds, of each followed stream that has grown."""
        with self._lock:
            for key, seq in last_seqs.items():
                if channel := self._channels.get(key):
                    self._schedule(channel, seq, time.monotonic() + delay if delay else 0.0)
                elif watcher := self.watchers.get(key):
                    watcher()

    def signal(self, signal: Signal) -> None:
        """Queue a signal for its stream's readers, or act on one that tells of a redaction."""
        with self._lock:
            if (channel := self._channels.get(signal.key)) is None:
                return
            if signal.type != REDACTED:
                shared = SharedSignal(signal)
                for reader in channel.readers:
                    reader.put_signal(shared)
            elif signal.data.isdecimal():
                earlier = self.redacted.get(signal.key, Redaction(0))
                self.redacted[signal.key] = Redaction(max(earlier.upto, int(signal.data[:19])))
                channel.offered, channel.offered_bytes = [], 0

    def poll(self) -> None:
        """Compare every followed stream with the table, in case a NOTIFY was lost."""
        with self._lock:
            positions = {channel: channel.position for channel in self._channels.values()}
        if not positions:
            return
        found = load_ends(self._db, [channel.ref.key for channel in positions])
        self.hint({key: last_seq for key, (last_seq, _) in found.items()})
        for channel, position in positions.items():
            last_seq, redactions = found.get(channel.ref.key, (0, 0))
            if redactions != channel.redactions:
                channel.redactions = redactions
                self.signal(Signal(channel.ref.key, REDACTED, str(last_seq)))
            if last_seq < position:  # The database has lost commits.
                for reader in list(channel.readers):
                    reader.end(Ending.INTERRUPTED)

    @property
    def followed(self) -> int:
        """The number of streams that have a reader in this worker."""
        return len(self._channels)

    def run(self) -> None:
        """Read and deliver the new events of each stream as it falls due, until `stop`."""
        while not self._stopped:
            if not (channels := self._next_due()):
                continue
            try:
                self._serve(channels)
            except Exception as error:
                if not isinstance(error, Unavailable):
                    log_failure("Reading new events", error)
                retry_at = time.monotonic() + RETRY_SECONDS
                with self._lock:
                    for channel in channels:
                        if channel.readers:
                            self._schedule(channel, channel.position + 1, retry_at)

    def stop(self) -> None:
        self._stopped = True
        self._wake.set()

    def _schedule(self, channel: _Channel, seq: int, when: float) -> None:
        """Record that a stream has reached `seq`, and schedule its read for monotonic `when`."""
        channel.hinted_seq = max(channel.hinted_seq, seq)
        when = max(when, channel.paused_until)
        if channel.hinted_seq > channel.position and when < self._due.get(channel, math.inf):
            self._due[channel] = when
            self._wake.set()

    def _next_due(self) -> list[_Channel]:
        with self._lock:
            self._wake.clear()
            now = time.monotonic()
            ready = [channel for channel, when in self._due.items() if when <= now]
            for channel in ready:
                del self._due[channel]
            soonest = min(self._due.values(), default=None)
        if not ready:
            self._wake.wait(None if soonest is None else soonest - now)
        return ready

    def _serve(self, channels: list[_Channel]) -> None:
        for channel in channels:
            if offered := self._take_offered(channel):
                self._deliver(channel, join_pages(offered))
        unread = [channel for channel in channels if channel.hinted_seq > channel.position]
        for start in range(0, len(unread), STREAMS_PER_READ):
            some = unread[start : start + STREAMS_PER_READ]
            with self._lock:  # The read answers every hint so far. Later ones count anew.
                for channel in some:
                    channel.hinted_seq = 0
            pages = read_pages(self._db, [(channel.ref, channel.position) for channel in some])
            for channel, page in zip(some, pages, strict=True):
                self._deliver(channel, page)
                with self._lock:
                    self._schedule(channel, page.stream.last_seq, 0.0)

    def _take_offered(self, channel: _Channel) -> list[Page]:
        """Pop a channel's locally committed pages, keeping those that continue it with no gap.

        It stops after a page that closes the stream.
        """
        with self._lock:
            offered, channel.offered, channel.offered_bytes = channel.offered, [], 0
        pages, position = [], channel.position
        for page in offered:
            if page.after == position:
                pages.append(page)
                position = page.upto
                if page.stream.closed:
                    break
        return pages

    def _deliver(self, channel: _Channel, page: Page) -> None:
        batch = Batch(page)
        with self._lock:
            if page.upto <= channel.position:
                return
            channel.position = page.upto
            for reader in channel.readers:
                reader.put(batch)
        frames = len(channel.readers) * min(len(page.seqs), MAX_PAUSE_EVENTS)
        pause = frames * PAUSE_PER_READER_AND_EVENT
        if pause >= 0.001:  # No timer is finer than this.
            channel.paused_until = time.monotonic() + min(pause, MAX_PAUSE_SECONDS)
        count_lag(self._counts, time.time() - page.stream.updated_at / 1000)
