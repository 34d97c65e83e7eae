"""Prefetching a reader's backlog: Postgres reads the next pages while the worker sends this one."""

from collections.abc import Callable
from dataclasses import dataclass, field

from arbiter.concurrency.tasks import prefetch
from arbiter.live.hub import Hub, Redaction
from arbiter.live.reader import Reader
from arbiter.postgres.database import Database
from arbiter.store.events import PAGE_ROWS, Filter, Page
from arbiter.store.read import looks_dense, read_page
from arbiter.store.standby import Standby, StandbyReplay
from arbiter.store.streams import Stream

FEW_EVENTS = 100
#: About how large a page is, while the worker's budget has room and when it has little.
LARGE_PAGE_BYTES, SMALL_PAGE_BYTES = 2**18, 2**16
#: A reader that has taken this much is really reading, since no socket's buffers hold as much.
PROVEN_BYTES = 8 * 2**20


@dataclass(slots=True)
class _Ahead:
    """A page that is being read ahead."""

    rows: int
    #: Its bytes, which are a guess until it has been read.
    size: int = LARGE_PAGE_BYTES
    wait: Callable[[], Page] = field(init=False)


class Backlog:
    """Reads one reader's missed events page by page, prefetching up to two pages ahead."""

    def __init__(
        self, db: Database, standby: Standby | None, hub: Hub, reader: Reader, wanted: Filter
    ) -> None:
        self._db, self._wanted, self._redacted = db, wanted, hub.redacted
        self._budget, self._reader, self._sending, self._taken = hub.replay_budget, reader, 0, 0
        #: The stream's latest redaction at the time when the prefetched pages were asked for.
        self._redaction: Redaction | None = None
        self._standby = standby and StandbyReplay(standby)
        #: By stream key and the seq that each follows.
        self._ahead: dict[tuple[str, int], _Ahead] = {}
        #: By stream key: whether the cheap plain query is likely to work, and a row's likely size.
        self._guesses: dict[str, tuple[bool, int]] = {}

    def page(self, stream: Stream, after: int, rows: int, goes_on: bool) -> Page:
        """Return a stream's page after seq `after`. With `goes_on`, prefetch the pages after it."""
        key, ahead, self._ahead = stream.ref.key, self._ahead, {}
        if (redaction := self._redacted.get(key)) is not self._redaction:
            ahead, self._redaction = {}, redaction
        if (key, after) in ahead:
            page = ahead[key, after].wait()
        else:
            self.close()
            with self._budget.reading():
                page = self._read(stream, after, *self._shape(stream, after, rows))
                self.note_sending(page.size)
        self._taken += (size := page.size)
        start, row_bytes = page.upto, size // max(1, len(page.seqs))
        self._guesses[key] = looks_dense(page.stream, start, page), row_bytes
        # After a page with a row for each seq, the next likely ends where its rows say.
        for _ in range(1 + page.dense if goes_on and row_bytes < LARGE_PAGE_BYTES else 0):
            if start < page.stream.last_seq and ((key, start) in ahead or self._is_trusted):
                self._ahead[key, start] = ahead.get((key, start)) or self._prefetch(page, start)
                start += self._ahead[key, start].rows
        return page

    def note_sending(self, size: int) -> None:
        """Count a page's frames against the budget, with the server's copy and what is ahead."""
        self._sending = size
        self._budget.hold(self._reader, 2 * size + sum(a.size for a in self._ahead.values()))

    def close(self) -> None:
        """Give back all that the reader holds."""
        self._ahead = {}
        self.note_sending(0)

    @property
    def _is_trusted(self) -> bool:
        """Whether the reader gets large pages, and has them read ahead."""
        return self._budget.is_roomy or (self._taken > PROVEN_BYTES and not self._budget.is_full)

    def _shape(self, stream: Stream, after: int, rows: int) -> tuple[int, bool, int]:
        """Choose a page's rows, whether to try the plain query for it, and its bytes."""
        size = LARGE_PAGE_BYTES if self._is_trusted else SMALL_PAGE_BYTES
        plain = looks_dense(stream, after)  # That query does not stop at a size.
        plain, row_bytes = self._guesses.get(stream.ref.key, (plain, stream.widest * plain))
        return min(rows, size // (row_bytes + 1) + 1), plain, size

    def _prefetch(self, before: Page, after: int) -> _Ahead:
        def read() -> Page:
            ahead.size = (page := self._read(before.stream, after, *shape)).size
            if ahead.size > 2 * LARGE_PAGE_BYTES:
                self.note_sending(self._sending)
            return page

        shape = self._shape(before.stream, after, PAGE_ROWS)
        ahead = _Ahead(shape[0])
        ahead.wait = prefetch(read)
        return ahead

    def _read(self, stream: Stream, after: int, rows: int, plain: bool, size: int) -> Page:
        asked = (stream.ref, after, self._wanted, rows, plain, size)
        # The last few events cost the primary no more than the row that it must give anyway.
        if self._standby and stream.last_seq - after > FEW_EVENTS:
            return self._standby.page(*asked) or read_page(self._db, *asked)
        return read_page(self._db, *asked)
