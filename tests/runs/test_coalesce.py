import itertools
import json
import random
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter.formats.output import run_event
from arbiter.runs import coalesce
from arbiter.runs.coalesce import merge_text, rows_of, split_text, text_event
from arbiter.store.append import Change, FastAppend, Write
from arbiter.store.events import NewEvent
from arbiter.store.read import read_all, read_page, read_pages
from arbiter.store.streams import Stream, StreamRef
from arbiter.store.upkeep import compaction

PIECES = [
    "",
    "a",
    "é",
    "€",
    "😀",
    "\ud83d",
    "\ude00",
    '"',
    "\\",
    "\n",
    "\0",
    "\u2028",
    '","agent":"b',
]
DELTAS = st.lists(st.sampled_from(PIECES), max_size=3).map("".join)
EVENTS = st.one_of(
    st.builds(lambda d: ("text", {"agent": "a", "delta": d}), DELTAS),
    st.builds(lambda d, a: ("text", {"agent": a, "delta": d}), DELTAS, st.sampled_from("ab")),
    st.builds(lambda d, x: ("text", {"x": {"delta": ""}, "delta": d, "y": x}), DELTAS, DELTAS),
    st.builds(lambda d: ("text", {"agent": "a", "delta": d, "more": ""}), DELTAS),
    st.just(("tool_call", {"delta": "not text"})),
)
names = itertools.count()


def characters(events):
    """Each character with the other fields of its event, and other events whole."""
    for event_type, data in events:
        fields = json.loads(data)
        if event_type == "text":
            delta = fields.pop("delta")
            yield from ((character, fields) for character in delta)
        else:
            yield event_type, fields


def store_in_turns(log, ref, items, chance):
    """Store an agent's output as its buffer does, a few items at a time."""
    log.append(Write(ref, lambda _, stream: Change(stream._replace(present=True)), True))
    after = 0
    while some := items[after : after + chance.randint(1, 8)]:
        rows = rows_of(Stream(ref), "a", after, some)
        events, offsets = [NewEvent(*row[1:3]) for row in rows], [row.offsets for row in rows]
        answer = log.append(Write(ref, None, fast=FastAppend(events, after, offsets=offsets)))
        assert answer == {"first_seq": after + 1, "last_seq": after + len(some)}
        after += len(some)


@settings(max_examples=150)
@given(st.lists(EVENTS | DELTAS.filter(len), min_size=1, max_size=30), st.integers())
def test_every_event_keeps_its_seq_before_during_and_after_compaction(log, written, seed):
    chance = random.Random(seed)
    ref = StreamRef("t", "test", str(next(names)))
    items = [each if isinstance(each, str) else run_event(*each, "test") for each in written]
    events = [text_event("a", each) if isinstance(each, str) else each for each in items]
    cursor = chance.randint(0, len(events))

    def compact():
        def short_pages(tx, cursors, try_dense):
            return read_pages(tx, cursors, rows=chance.randint(1, 12))

        with mock.patch.object(compaction, "read_pages", short_pages):
            return compaction.compact_some(log.db, "test", merge_text)

    def check_live():
        live = [event for page in read_all(log.db, ref, cursor) for event in split_text(page)]
        assert live == [(seq, *event[:2]) for seq, event in enumerate(events, 1)][cursor:]

    def close(at):
        log.append(Write(ref, lambda _, s: Change(s._replace(closed_at=at(s), compact_after=0))))

    def check_replay(between_pages):
        seen, after = [], cursor
        while after < len(events):
            page = read_page(log.db, ref, after, rows=chance.randint(1, 12))
            for row in merge_text(page):
                seen.append(row[1:3])
                # Every frame's id is exact: what came up to it is what was written up to it.
                expected = [event[:2] for event in events[cursor : row.seq]]
                assert list(characters(seen)) == list(characters(expected))
                after = row.seq
            assert after == page.upto
            between_pages()

    with mock.patch.object(coalesce, "MERGED_BYTES", chance.choice([8, 2048])):
        store_in_turns(log, ref, items, chance)
        check_replay(lambda: None)
        check_live()
        just_now = chance.random() < 0.5
        close(lambda stream: stream.now * just_now)
        check_replay(lambda: chance.random() < 0.5 and compact())
        while compact():
            pass
        check_replay(lambda: None)
        if just_now:
            check_live()
