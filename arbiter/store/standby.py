"""Pages for replays from a standby, so that the primary need not read them.

An event never changes its text, so a standby's copy is as good as the primary's. What a standby
knows of a stream is old, though: its end, its trims, its deletion. So the stream's row always comes
from the primary, and decides whether the standby's page may be used.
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

#: A standby that takes longer for a page is left alone until it answers a check again.
PAGE_SECONDS = 1.0
#: A fast replay uses the primary's row for so long. It then reads as of that moment.
ROW_SECONDS = 0.05

_NEWEST = """SELECT seq, written_at FROM arbiter.events WHERE stream_id = %s
             ORDER BY seq DESC LIMIT 1"""
_SAME = "SELECT true FROM arbiter.events WHERE stream_id = %s AND seq = %s AND written_at = %s"

T = TypeVar("T")


class Standby:
    def __init__(self, address: Address, primary: Database, counts: Counter[str]) -> None:
        self._db = Database(
            {**address, "target_session_attrs": "any"}, primary.size, lease_seconds=0
        )
        self.primary, self.counts = primary, counts
        self._answers = True

    def ask(self, question: Callable[[Database], T]) -> T | None:
        """Its answer, or None if it gives none in time."""
        if not self._answers:
            return None
        try:
            return within(PAGE_SECONDS, lambda: question(self._db))
        except Exception as error:
            if self._answers:
                cause = describe(error.__cause__ or error)
                log.warning("The standby is away, so replays use the primary: %s", cause)
            self._answers = False
            return None

    def check(self) -> None:
        """Find out, without keeping a reader waiting, whether a standby that failed is back."""
        if not self._answers:
            with suppress(Exception):
                probe = "SELECT FROM arbiter.streams, arbiter.events LIMIT 0"
                within(PAGE_SECONDS, lambda: self._db.query(probe))
                self._answers = True
                log.warning("The standby is back")

    def close(self) -> None:
        self._db.close()


class StandbyReplay:
    """One reader's use of the standby."""

    def __init__(self, standby: Standby) -> None:
        self._standby = standby
        self._row: Stream | None = None
        self._row_until = 0.0
        #: For each stream's id, the seq up to which the standby has the primary's events.
        self._agreed: dict[int, int] = {}

    def page(
        self, ref: StreamRef, after: int, wanted: Filter, rows: int, plain: bool
    ) -> Page | None:
        """The page that the primary would give, or the start of it. None sends the reader there."""
        page = self._standby.ask(lambda db: read_page(db, ref, after, wanted, rows, plain))
        if page is None or not after == page.after < page.upto:
            return None
        theirs, stream = page.stream, self._row
        # Only a new row may say that the reader has caught up.
        usable = stream and stream.ref == ref and page.upto < stream.last_seq
        if not stream or not usable or time.monotonic() > self._row_until:
            until = time.monotonic() + ROW_SECONDS
            stream = load_stream(self._standby.primary, ref)
            self._row, self._row_until = stream, until
        same = (theirs.id, theirs.created_at) == (stream.id, stream.created_at)
        if not same or after < stream.first_seq - 1 or page.upto > stream.last_seq:
            return None
        if page.upto > self._agreed.get(stream.id, 0) and not self._agree(stream.id, page.upto):
            return None
        self._standby.counts["standby_pages_total"] += 1
        return replace(page, stream=stream)

    def _agree(self, stream_id: int, seq: int) -> bool:
        """After a failover that lost commits, an old standby has other events under the same seqs.

        If its newest is also the primary's, then so are all before it.
        """
        newest = self._standby.ask(lambda db: db.query(_NEWEST, [stream_id]))
        if newest and self._standby.primary.query(_SAME, [stream_id, *newest[0]]):
            self._agreed[stream_id] = newest[0][0]
        return seq <= self._agreed.get(stream_id, 0)
