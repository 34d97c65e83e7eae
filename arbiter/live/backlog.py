"""Reading ahead: Postgres finds a reader's next pages while the worker sends this one."""

from collections.abc import Callable
from functools import partial

from arbiter.concurrency.tasks import prefetch
from arbiter.postgres.database import Database
from arbiter.store.events import PAGE_ROWS, Filter, Page
from arbiter.store.read import looks_plain, read_page
from arbiter.store.standby import Standby, StandbyReplay
from arbiter.store.streams import Stream

FEW_EVENTS = 100


class Backlog:
    def __init__(self, db: Database, standby: Standby | None, wanted: Filter) -> None:
        self._db, self._wanted = db, wanted
        self._standby = standby and StandbyReplay(standby)
        self._begun: dict[tuple[str, int], Callable[[], Page]] = {}
        #: For each stream, what its last page has shown about the next.
        self._plain: dict[str, bool] = {}

    def page(self, stream: Stream, after: int, rows: int, goes_on: bool) -> Page:
        """The page after a seq. `goes_on` says that the reader will want what follows it."""
        ref = stream.ref
        begun, self._begun = self._begun, {}
        plain = self._plain.get(ref.key, looks_plain(stream, after))
        page = (begun.get((ref.key, after)) or partial(self._read, stream, after, rows, plain))()
        self._plain[ref.key] = plain = looks_plain(page.stream, page.upto, page)
        if goes_on:
            # After a page of the usual span, where the next but one starts is a good guess.
            usual = page.upto - page.after == PAGE_ROWS
            for start in (page.upto, page.upto + PAGE_ROWS) if usual else (page.upto,):
                if start < page.stream.last_seq:
                    reading = begun.get((ref.key, start))
                    self._begun[ref.key, start] = reading or prefetch(
                        partial(self._read, page.stream, start, PAGE_ROWS, plain)
                    )
        return page

    def _read(self, stream: Stream, after: int, rows: int, plain: bool) -> Page:
        asked = (stream.ref, after, self._wanted, rows, plain)
        # The last few events cost the primary no more than the row that it must give anyway.
        if self._standby and stream.last_seq - after > FEW_EVENTS:
            return self._standby.page(*asked) or read_page(self._db, *asked)
        return read_page(self._db, *asked)
