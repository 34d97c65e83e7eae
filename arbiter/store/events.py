"""Events on their way in, and pages of them on their way out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any, NamedTuple

from arbiter.formats.checks import NewEvent as NewEvent
from arbiter.store.streams import Stream

PAGE_BYTES = 4 * 2**20
PAGE_ROWS = 1000


class StoredEvent(NamedTuple):
    seq: int
    type: str
    #: One line of JSON, as it was written.
    data: str


def widest_of(texts: Sequence[str]) -> int:
    """An upper bound on the bytes of any one of the texts."""
    return max(map(len, texts), default=0) * (1 if all(map(str.isascii, texts)) else 4)


@dataclass(frozen=True, slots=True)
class Filter:
    """Which events a reader wants. None stands for all."""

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


@dataclass(slots=True)  # Never changed, but a frozen one takes several times as long to make.
class Page:
    """All wanted events with `after < seq <= upto`, as columns: no object is made for a row."""

    stream: Stream
    after: int
    upto: int
    seqs: Sequence[int] = ()
    types: Sequence[str] = ()
    data: Sequence[str] = ()
    #: Empty in a stream whose events have no subject.
    subjects: Sequence[str] = ()
    #: Empty unless asked for.
    times: Sequence[int] = ()
    #: Set if the first row merges several events and `after` lies among them: where each began.
    offsets: Sequence[int] = ()

    def __iter__(self) -> Iterator[StoredEvent]:
        return map(StoredEvent, self.seqs, self.types, self.data)

    def rows(self) -> Iterator[tuple[int, str, str]]:
        return zip(self.seqs, self.types, self.data, strict=True)

    @property
    def dense(self) -> bool:
        """Whether each seq in the range has a row of its own."""
        return len(self.seqs) == self.upto - self.after and not self.offsets

    @property
    def size(self) -> int:
        return sum(map(len, self.data))

    def since(self, seq: int) -> "Page":
        return replace(self._only([own > seq for own in self.seqs]), after=seq)

    def matching(self, wanted: Filter) -> "Page":
        if wanted is EVERYTHING or wanted == EVERYTHING:
            return self
        subjects = self.subjects or [""] * len(self.types)
        return self._only(list(map(wanted.accepts, self.types, subjects)))

    def first(self, count: int) -> "Page":
        if count >= len(self.seqs):
            return self
        return replace(self._only([True] * count), upto=self.seqs[count] - 1)

    @property
    def columns(self) -> tuple[Sequence[Any], ...]:
        return self.seqs, self.types, self.data, self.subjects, self.times

    def _only(self, keep: list[bool]) -> "Page":
        kept = (list(compress(column, keep)) for column in self.columns)
        return Page(self.stream, self.after, self.upto, *kept)


def join_pages(pages: Sequence[Page]) -> Page:
    """Pages that follow one another, as one."""
    first, last = pages[0], pages[-1]
    if first is last:
        return first
    columns = zip(*(page.columns for page in pages), strict=True)
    joined = (list(chain.from_iterable(parts)) for parts in columns)
    return Page(last.stream, first.after, last.upto, *joined)
