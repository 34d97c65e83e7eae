import itertools
import json
import random
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter.formats.output import run_event
from arbiter.runs import coalesce
from arbiter.runs.coalesce import merge_text
from arbiter.store.append import Change, Write
from arbiter.store.read import read_page
from arbiter.store.streams import StreamRef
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


@settings(max_examples=150)
@given(st.lists(EVENTS, min_size=1, max_size=30), st.integers())
def test_replay_assembles_the_same_before_during_and_after_compaction(log, written, seed):
    chance = random.Random(seed)
    ref = StreamRef("t", "test", str(next(names)))
    events = [run_event(*event, "test") for event in written]
    closed = {"closed_at": 0, "compact_after": 0, "present": True}
    log.append(Write(ref, lambda _, stream: Change(stream._replace(**closed), events), True))
    cursor = chance.randint(0, len(events))

    def compact():
        def short_page(tx, ref, after):
            return read_page(tx, ref, after, rows=chance.randint(1, 12))

        with mock.patch.object(compaction, "read_page", short_page):
            return compaction.compact_next_page(log.db, "test", merge_text)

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
        check_replay(lambda: None)
        check_replay(lambda: chance.random() < 0.5 and compact())
        while compact():
            pass
        check_replay(lambda: None)
