"""Pages for replays from a standby, so that the primary need not read them.

An event never changes its text, so a standby's copy is as good as the primary's. What a standby
knows of a stream is old, though: its end, its trims, its deletion. So the stream's row always comes
from the primary, and decides whether the standby's page may be used.
"""

import logging
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from arbiter import concurrency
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


class Standby:
    def __init__(self, address: Address, primary: Database, counts: Counter[str]) -> None:
        self._db = Database(
            {**address, "target_session_attrs": "any"}, primary.size, lease_seconds=0
        )
        self.primary, self.counts = primary, counts
        self._answers = True

    def unchecked_page(
        self, ref: StreamRef, after: int, wanted: Filter, rows: int, plain: bool
    ) -> Page | None:
        """The standby's page, if it has one that begins at the cursor."""
        if not self._answers:
            return None
        try:
            page = concurrency.within(
                PAGE_SECONDS, lambda: read_page(self._db, ref, after, wanted, rows, plain)
            )
        except Exception as error:
            if self._answers:
                cause = describe(error.__cause__ or error)
                log.warning("The standby is away, so replays use the primary: %s", cause)
            self._answers = False
            return None
        return page if after == page.after < page.upto else None

    def check(self) -> None:
        """Find out, without keeping a reader waiting, whether a standby that failed is back."""
        if not self._answers:
            with suppress(Exception):
                probe = "SELECT FROM arbiter.streams, arbiter.events LIMIT 0"
                concurrency.within(PAGE_SECONDS, lambda: self._db.query(probe))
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

    def page(
        self, ref: StreamRef, after: int, wanted: Filter, rows: int, plain: bool
    ) -> Page | None:
        """The page that the primary would give, or the start of it. None sends the reader there."""
        if (page := self._standby.unchecked_page(ref, after, wanted, rows, plain)) is None:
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
        self._standby.counts["standby_pages_total"] += 1
        return replace(page, stream=stream)
