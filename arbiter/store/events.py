"""The types for reading events: a stored event, a reader's filter, and a page of events."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any, NamedTuple

from arbiter.formats.checks import NewEvent as NewEvent
from arbiter.store.streams import Stream

PAGE_BYTES = 4 * 2**20
PAGE_ROWS = 1000


class StoredEvent(NamedTuple):
    """One event as it is stored in a stream. `Frames.event` is given these to render.

    :param seq: The event's position in its stream, counted from 1.
    :param type: The event's type, such as `message`.
    :param data: The event's payload, as one line of JSON text, spelled as it was written.
    """

    seq: int
    type: str
    data: str


class Merged(NamedTuple):
    """A row that holds one or more neighbouring events, under the seq of the last."""

    seq: int
    type: str
    data: str
    #: Where each event begins within the row, in a unit that the dialect chooses. Empty if the row
    #: is a single event.
    offsets: Sequence[int] = ()


def numbered(after: int, events: Sequence[NewEvent]) -> list[Merged]:
    """Make a row of each of the events that follow a seq."""
    return [Merged(seq, event.type, event.data) for seq, event in enumerate(events, after + 1)]


def widest_of(texts: Sequence[str]) -> int:
    """Return an upper bound on the size, in UTF-8 bytes, of the largest of the texts."""
    return max(map(len, texts), default=0) * (1 if all(map(str.isascii, texts)) else 4)


@dataclass(frozen=True, slots=True)
class Filter:
    """Selects the events that a reader wants, by type and subject. A field of None allows all."""

    types: frozenset[str] | None = None
    exclude: frozenset[str] = frozenset()
    subjects: frozenset[str] | None = None

    def accepts(self, event_type: str, subject: str) -> bool:
        return (
            (self.types is None or event_type in self.types)
            and event_type not in self.exclude
            and (self.subjects is None or subject in self.subjects)
        )


EVERYTHING = Filter()


@dataclass(slots=True)  # Never mutated, but `frozen` would make it several times slower to build.
class Page:
    """A range of one stream's events: all with `after < seq <= upto` that pass the filter.

    The events are held as parallel columns, so that no object is made for each row.
    """

    stream: Stream
    after: int
    upto: int
    seqs: Sequence[int] = ()
    types: Sequence[str] = ()
    data: Sequence[str] = ()
    #: Each event's subject. Empty in a stream whose events have none.
    subjects: Sequence[str] = ()
    #: When each event was written, in epoch milliseconds. Empty unless the read asked for it.
    times: Sequence[int] = ()
    #: The `offsets` of merged rows, by seq. A stream that has long been compacted has them only for
    #: a first row that reaches back before `after`.
    offsets: Mapping[int, Sequence[int]] | None = None

    @classmethod
    def of_rows(cls, stream: Stream, after: int, rows: Sequence[Merged]) -> "Page":
        """Make the page of some rows that follow a seq."""
        if not rows:
            return cls(stream, after, after)
        seqs, types, data, own = zip(*rows, strict=True)
        offsets = dict(compress(zip(seqs, own, strict=True), own))
        return cls(stream, after, seqs[-1], seqs, types, data, (), (), offsets)

    def __iter__(self) -> Iterator[StoredEvent]:
        return map(StoredEvent, self.seqs, self.types, self.data)

    def rows(self) -> Iterator[tuple[int, str, str]]:
        return zip(self.seqs, self.types, self.data, strict=True)

    @property
    def dense(self) -> bool:
        """Whether the page has one row for every seq in its range: none filtered out or merged."""
        return len(self.seqs) == self.upto - self.after and not self.offsets

    @property
    def size(self) -> int:
        """The total length of the page's payloads, in characters."""
        return sum(map(len, self.data))

    def since(self, seq: int) -> "Page":
        """Return the part of the page that comes after `seq`."""
        return replace(self._only([own > seq for own in self.seqs]), after=seq)

    def matching(self, wanted: Filter) -> "Page":
        if wanted is EVERYTHING or wanted == EVERYTHING:
            return self
        subjects = self.subjects or [""] * len(self.types)
        return self._only(list(map(wanted.accepts, self.types, subjects)))

    def first(self, count: int) -> "Page":
        """Return the page cut down to its first `count` rows."""
        if count >= len(self.seqs):
            return self
        return replace(self._only([True] * count), upto=self.seqs[count] - 1)

    @property
    def columns(self) -> tuple[Sequence[Any], ...]:
        return self.seqs, self.types, self.data, self.subjects, self.times

    def _only(self, keep: list[bool]) -> "Page":
        seqs, types, data, subjects, times = (list(compress(c, keep)) for c in self.columns)
        return replace(self, seqs=seqs, types=types, data=data, subjects=subjects, times=times)


def join_pages(pages: Sequence[Page]) -> Page:
    """Concatenate consecutive pages of one stream into a single page."""
    first, last = pages[0], pages[-1]
    if first is last:
        return first
    columns = zip(*(page.columns for page in pages), strict=True)
    seqs, types, data, subjects, times = (list(chain.from_iterable(parts)) for parts in columns)
    offsets = {seq: own for page in pages for seq, own in (page.offsets or {}).items()}
    return Page(last.stream, first.after, last.upto, seqs, types, data, subjects, times, offsets)
