"""Prefetching a reader's backlog: Postgres reads the next pages while the worker sends this one."""

from collections.abc import Callable, Mapping
from functools import partial

from arbiter.concurrency.tasks import prefetch
from arbiter.live.hub import Redaction
from arbiter.postgres.database import Database
from arbiter.store.events import PAGE_ROWS, Filter, Page
from arbiter.store.read import looks_dense, read_page
from arbiter.store.standby import Standby, StandbyReplay
from arbiter.store.streams import Stream

FEW_EVENTS = 100


class Backlog:
    """Reads one reader's missed events page by page, prefetching up to two pages ahead."""

    def __init__(
        self,
        db: Database,
        standby: Standby | None,
        wanted: Filter,
        redacted: Mapping[str, Redaction],
    ) -> None:
        self._db, self._wanted, self._redacted = db, wanted, redacted
        #: The stream's latest redaction at the time when the prefetched pages were asked for.
        self._redaction: Redaction | None = None
        self._standby = standby and StandbyReplay(standby)
        self._prefetched: dict[tuple[str, int], Callable[[], Page]] = {}
        #: By stream key, whether the cheap plain query is likely to work for the next page.
        self._plain: dict[str, bool] = {}

    def page(self, stream: Stream, after: int, rows: int, goes_on: bool) -> Page:
        """Return a stream's page after seq `after`. With `goes_on`, prefetch the pages after it."""
        ref = stream.ref
        prefetched, self._prefetched = self._prefetched, {}
        if (redaction := self._redacted.get(ref.key)) is not self._redaction:
            prefetched, self._redaction = {}, redaction
        plain = self._plain.get(ref.key, looks_dense(stream, after))
        page = (
            prefetched.get((ref.key, after)) or partial(self._read, stream, after, rows, plain)
        )()
        self._plain[ref.key] = plain = looks_dense(page.stream, page.upto, page)
        if goes_on:
            # After a full page the next is likely full too, so the one after it can start now.
            usual = page.upto - page.after == PAGE_ROWS
            for start in (page.upto, page.upto + PAGE_ROWS) if usual else (page.upto,):
                if start < page.stream.last_seq:
                    reading = prefetched.get((ref.key, start))
                    self._prefetched[ref.key, start] = reading or prefetch(
                        partial(self._read, page.stream, start, PAGE_ROWS, plain)
                    )
        return page

    def _read(self, stream: Stream, after: int, rows: int, plain: bool) -> Page:
        asked = (stream.ref, after, self._wanted, rows, plain)
        # The last few events cost the primary no more than the row that it must give anyway.
        if self._standby and stream.last_seq - after > FEW_EVENTS:
            return self._standby.page(*asked) or read_page(self._db, *asked)
        return read_page(self._db, *asked)
