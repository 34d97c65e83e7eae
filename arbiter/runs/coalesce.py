"""Merging a run's adjacent text deltas into rows, and splitting those again for live readers.

It works on the stored JSON, without decoding it. A delta's escaped text is a whole number of
escapes, so deltas can be joined, and cut apart again at their offsets, with nothing changed.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, groupby, pairwise
from typing import Any

from arbiter.formats import jsontext
from arbiter.store.events import Merged, NewEvent, Page, numbered
from arbiter.store.streams import Stream

MERGED_BYTES = 2048

_STRING_BODY = re.compile(r'(?:[^"\\]|\\.)*+')
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')
# Joined to the half before it, this would decode as one character and not as the two that were
# sent. Clients disagree on whether that is the same text, so it always begins a new row.
_LOW_SURROGATES = ("\\udc", "\\udd", "\\ude", "\\udf")


def text_source(agent: str) -> dict[str, Any]:
    """Make the members of an event that say which agent's text it is."""
    return {"agent": agent, "stream_id": 1}


def text_event(agent: str, delta: str) -> NewEvent:
    return NewEvent("text", f"{_text_head(agent)}{jsontext.dumps(delta)}}}")


def quoted_delta(agent: str, data: str) -> str | None:
    """Cut the delta's JSON out of an event that `text_event` could have made, without parsing."""
    head = _text_head(agent)
    quoted = data[len(head) : -1]
    return quoted if data.startswith(head) and _STRING.fullmatch(quoted) else None


def rows_of(run: Stream, agent: str, after: int, items: Sequence[str | NewEvent]) -> list[Merged]:
    """Make the rows that store an agent's output after a seq. A string is one text delta."""
    rows: list[Merged] = []
    for kind, some in groupby(items, type):
        group: list[Any] = list(some)
        if kind is str and (row := _plain_row(agent, after, group)):
            rows.append(row)
        else:
            events = [text_event(agent, delta) for delta in group] if kind is str else group
            rows += merge_text(Page.of_rows(run, after, numbered(after, events)))
        after += len(group)
    return rows


def _plain_row(agent: str, after: int, deltas: list[str]) -> Merged | None:
    """Merge deltas the quick way, if they fit one row and none needs an escape."""
    quoted = jsontext.dumps(text := "".join(deltas))
    if len(quoted) != len(text) + 2 or _size(text) > MERGED_BYTES:
        return None
    offsets = (0, *accumulate(map(len, deltas[:-1]))) if len(deltas) > 1 else ()
    return Merged(after + len(deltas), "text", f"{_text_head(agent)}{quoted}}}", offsets)


def merge_text(page: Page) -> list[Merged]:
    """Return a page's rows, merging adjacent text that differs only in its delta."""
    known = page.offsets or {}
    if len(page.seqs) == 1:  # A live reader's usual page.
        row = Merged(page.seqs[0], page.types[0], page.data[0], known.get(page.seqs[0], ()))
        if row.seq - len(row.offsets) >= page.after:
            return [row]
    rows: list[Merged] = []
    deltas: list[str] = []
    offsets: list[int] = []
    head = tail = ""
    last_seq, size, length = page.after, 0, 0

    def finish() -> None:
        text = head + "".join(deltas) + tail
        rows.append(Merged(last_seq, "text", text, tuple(offsets) if len(offsets) > 1 else ()))
        deltas.clear()

    for seq, event_type, data, own in _rows_after_cursor(page):
        # After a hole comes a row whose offsets were not read.
        adjacent = event_type == "text" and seq - len(own) == last_seq
        if deltas and adjacent and data.startswith(head) and data.endswith(tail):
            delta = data[len(head) : -len(tail)]
            if (
                size + _size(delta) <= MERGED_BYTES
                and len(data) >= len(head) + len(tail)
                and (("\\" not in delta and '"' not in delta) or _continues(delta))
            ):
                deltas.append(delta)
                offsets += [length + offset for offset in own]
                last_seq, size, length = seq, size + _size(delta), length + len(delta)
                continue
        if deltas:
            finish()
        if adjacent:
            head, delta, tail = _split(data)
            deltas.append(delta)
            offsets, size, length = list(own), _size(delta), len(delta)
        else:
            rows.append(Merged(seq, event_type, data))
        last_seq = seq
    if deltas:
        finish()
    return rows


def split_text(page: Page) -> Iterator[tuple[int, str, str]]:
    """Yield a page's events as they were written, as far as it has their offsets."""
    for seq, event_type, data, own in _rows_after_cursor(page):
        if len(own) == 1:
            yield seq, event_type, data
            continue
        head, delta, tail = _split(data)
        for at, (start, end) in enumerate(pairwise([*own, None]), seq - len(own) + 1):
            yield at, event_type, head + delta[start:end] + tail


def _rows_after_cursor(page: Page) -> Iterator[tuple[int, str, str, Sequence[int]]]:
    """Yield a page's rows with their offsets, less any text that lies before the page."""
    known = page.offsets or {}
    for seq, event_type, data in page.rows():
        own = known.get(seq, (0,))
        if len(own) > seq - page.after:
            head, delta, tail = _split(data)
            start = own[page.after - seq]
            data, own = head + delta[start:] + tail, [at - start for at in own[page.after - seq :]]
        yield seq, event_type, data, own


@lru_cache(maxsize=1000)
def _text_head(agent: str) -> str:
    """Make the JSON of an agent's text event, up to its delta's opening quote."""
    return jsontext.dumps(text_source(agent) | {"delta": ""})[:-3]


def _size(delta: str) -> int:
    return len(delta) if delta.isascii() else len(delta.encode())


def _continues(delta: str) -> bool:
    return bool(_STRING_BODY.fullmatch(delta)) and not delta.startswith(_LOW_SURROGATES)


def _split(data: str) -> tuple[str, str, str]:
    """Split a text event's compact JSON in three: before the delta's text, that text, and after."""
    end = 0
    while True:
        key, colon = jsontext.value_at(data, end + 1)
        _, end = jsontext.value_at(data, colon + 1)
        if key == "delta":
            return data[: colon + 2], data[colon + 2 : end - 1], data[end - 1 :]
