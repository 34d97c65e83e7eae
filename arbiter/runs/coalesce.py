"""Merging a run's adjacent text deltas, both for replay and for compacting its stored rows.

It works on the stored JSON, without decoding it. A delta's escaped text is a whole number of
escapes, so deltas can be joined, and cut apart again at their offsets, with nothing changed.
"""

import re
from itertools import accumulate

from arbiter.formats import jsontext
from arbiter.store.events import Page
from arbiter.store.upkeep.compaction import Merged

MERGED_BYTES = 2048

_STRING_BODY = re.compile(r'(?:[^"\\]|\\.)*+')
# Joined to the half before it, this would decode as one character and not as the two that were
# sent. Clients disagree on whether that is the same text, so it always begins a new row.
_LOW_SURROGATES = ("\\udc", "\\udd", "\\ude", "\\udf")


def merge_text(page: Page) -> list[Merged]:
    """Return a page's events, merging adjacent text events that differ only in their delta."""
    rows: list[Merged] = []
    deltas: list[str] = []
    head = tail = ""
    last_seq, length = page.after, 0

    def finish() -> None:
        offsets = [0, *accumulate(map(len, deltas[:-1]))] if len(deltas) > 1 else ()
        rows.append(Merged(last_seq, "text", head + "".join(deltas) + tail, offsets))
        deltas.clear()

    for seq, event_type, data in page.rows():
        alone = event_type == "text" and seq == last_seq + 1  # A stored merge follows a hole.
        if deltas and alone and data.startswith(head) and data.endswith(tail):
            delta = data[len(head) : -len(tail)]
            size = _size(delta)
            if (
                length + size <= MERGED_BYTES
                and len(data) >= len(head) + len(tail)
                and (("\\" not in delta and '"' not in delta) or _continues(delta))
            ):
                deltas.append(delta)
                last_seq, length = seq, length + size
                continue
        if deltas:
            finish()
        if page.offsets and last_seq == page.after:
            rows.append(Merged(seq, event_type, _rest_of(data, page.offsets[page.after - seq])))
        elif alone:
            head, delta, tail = _split(data)
            deltas.append(delta)
            length = _size(delta)
        else:
            rows.append(Merged(seq, event_type, data))
        last_seq = seq
    if deltas:
        finish()
    return rows


def _size(delta: str) -> int:
    return len(delta) if delta.isascii() else len(delta.encode())


def _continues(delta: str) -> bool:
    return bool(_STRING_BODY.fullmatch(delta)) and not delta.startswith(_LOW_SURROGATES)


def _rest_of(data: str, offset: int) -> str:
    """Return a merged row's JSON without the text before `offset`, which the reader has had."""
    head, delta, tail = _split(data)
    return head + delta[offset:] + tail


def _split(data: str) -> tuple[str, str, str]:
    """Split a text event's compact JSON in three: before the delta's text, that text, and after."""
    end = 0
    while True:
        key, colon = jsontext.value_at(data, end + 1)
        _, end = jsontext.value_at(data, colon + 1)
        if key == "delta":
            return data[: colon + 2], data[colon + 2 : end - 1], data[end - 1 :]
