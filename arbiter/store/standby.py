"""Serving replays from a standby server, to take those reads off the primary.

What a standby knows of a stream is old: its end, its trims, its redactions, its deletion. So the
stream's row always comes from the primary, and decides whether the standby's page may be used.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from arbiter.concurrency.tasks import within
from arbiter.postgres.connections import Address, describe
from arbiter.postgres.database import Database
from arbiter.store.events import Filter, Page
from arbiter.store.read import read_page
from arbiter.store.streams import Stream, StreamRef, load_stream

log = logging.getLogger("arbiter")

#: The timeout for a query on the standby. After one, replays use the primary until the standby
#: passes a health check.
PAGE_SECONDS = 1.0
#: How long a replay from the standby caches the stream's row from the primary. Meanwhile it sees
#: the stream as it was when that row was read.
ROW_SECONDS = 0.05

_NEWEST = """SELECT seq, written_at FROM arbiter.events WHERE stream_id = %s
             ORDER BY seq DESC LIMIT 1"""
_SAME = "SELECT true FROM arbiter.events WHERE stream_id = %s AND seq = %s AND written_at = %s"

T = TypeVar("T")


class Standby:
    """A connection pool for a standby server, bypassed after a failure until the server is back."""

    def __init__(self, address: Address, primary: Database, counts: Counter[str]) -> None:
        self._db = Database(
            {**address, "target_session_attrs": "any"}, primary.size, lease_seconds=0
        )
        self.primary, self.counts = primary, counts
        self._available = True

    def ask(self, question: Callable[[Database], T]) -> T | None:
        """Run a query function on the standby. Return None if the standby is down or too slow."""
        if not self._available:
            return None
        try:
            return within(PAGE_SECONDS, lambda: question(self._db))
        except Exception as error:
            if self._available:
                cause = describe(error.__cause__ or error)
                log.warning("The standby is away, so replays use the primary: %s", cause)
            self._available = False
            return None

    def check(self) -> None:
        """Probe a standby that has failed, and use it again if it answers. No reader waits."""
        if not self._available:
            with suppress(Exception):
                probe = "SELECT FROM arbiter.streams, arbiter.events LIMIT 0"
                within(PAGE_SECONDS, lambda: self._db.query(probe))
                self._available = True
                log.warning("The standby is back")

    def close(self) -> None:
        self._db.close()


class StandbyReplay:
    """Reads one reader's backlog from the standby, checking each page against the primary."""

    def __init__(self, standby: Standby) -> None:
        self._standby = standby
        self._row: Stream | None = None
        self._row_until = 0.0
        #: By stream id, the seq up to which the standby is known to have the primary's events.
        self._verified_upto: dict[int, int] = {}

    def page(
        self, ref: StreamRef, after: int, wanted: Filter, rows: int, plain: bool, size: int
    ) -> Page | None:
        """Read a page from the standby, or return None if the primary must be read instead.

        The result is the page that the primary would give, or the start of that page.
        """
        page = self._standby.ask(lambda db: read_page(db, ref, after, wanted, rows, plain, size))
        if page is None or not after == page.after < page.upto:
            return None
        theirs, stream = page.stream, self._row
        # Only a freshly loaded row, not the cached one, may say that the reader has caught up.
        usable = stream and stream.ref == ref and page.upto < stream.last_seq
        if not stream or not usable or time.monotonic() > self._row_until:
            until = time.monotonic() + ROW_SECONDS
            stream = load_stream(self._standby.primary, ref)
            self._row, self._row_until = stream, until
        same = (theirs.id, theirs.created_at) == (stream.id, stream.created_at)
        same = same and theirs.redactions == stream.redactions
        if not same or after < stream.first_seq - 1 or page.upto > stream.last_seq:
            return None
        if page.upto > self._verified_upto.get(stream.id, 0) and not self._verify(
            stream.id, page.upto
        ):
            return None
        self._standby.counts["standby_pages_total"] += 1
        return replace(page, stream=stream)

    def _verify(self, stream_id: int, seq: int) -> bool:
        """Check that the standby has the same events as the primary in a stream, up to `seq`.

        After a failover that lost commits, an old standby has other events under the same seqs. If
        its newest event is also the primary's, then so are all before it.
        """
        newest = self._standby.ask(lambda db: db.query(_NEWEST, [stream_id]))
        if newest and self._standby.primary.query(_SAME, [stream_id, *newest[0]]):
            self._verified_upto[stream_id] = newest[0][0]
        return seq <= self._verified_upto.get(stream_id, 0)
