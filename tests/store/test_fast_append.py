"""The database's own append does what the plan would have done, or nothing."""

import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter.errors import ArbiterError
from arbiter.store.append import FastAppend
from arbiter.store.events import NewEvent
from arbiter.store.fast_append import append_fast
from arbiter.store.read import read_all
from arbiter.store.streams import load_stream
from arbiter.streams import writes as named

NAMES = st.sampled_from("ab")
EVENTS = st.lists(st.sampled_from(["1", '"é\\n%s"', "[1,2]"]), min_size=1, max_size=4)
APPEND = st.tuples(NAMES, EVENTS, st.none() | st.integers(0, 4))
STEPS = st.one_of(
    st.tuples(st.just("append"), st.lists(APPEND, min_size=1, max_size=3)),
    st.tuples(st.just("append"), st.lists(APPEND, min_size=1, max_size=1)),
    st.tuples(st.sampled_from(["limit", "close", "delete"]), NAMES),
)
tenants = (f"t{n}" for n in itertools.count())


def append_write(tenant, name, texts, after=None):
    events = [NewEvent(f"type{len(text)}", text) for text in texts]
    return named.append_write(named.stream_ref(tenant, name), events, after)


def outcome(log, steps, fast):
    tenant, answers = next(tenants), []
    for kind, what in steps:
        if kind == "append":
            writes = [append_write(tenant, *each) for each in what]
        else:
            ref = named.stream_ref(tenant, what)
            others = [named.limit_write(ref, max_events=3), named.close_write(ref, create=True)]
            writes = [
                dict(zip(["limit", "close"], others, strict=True)).get(
                    kind, named.delete_write(ref)
                )
            ]
        writes = [write if fast else write._replace(fast=None) for write in writes]
        try:
            answers.append(log.append_all(writes) if len(writes) > 1 else log.append(*writes))
        except ArbiterError as refusal:
            answers.append(str(refusal))
    for ref in (named.stream_ref(tenant, name) for name in "ab"):
        row = load_stream(log.db, ref)
        answers.append((row.first_seq, row.last_seq, row.widest, row.needs_purge, row.closed))
        answers.append([event for page in read_all(log.db, ref, 0) for event in page])
    return answers


@settings(max_examples=40)
@given(st.lists(STEPS, min_size=3, max_size=8))
def test_any_writes_end_as_they_would_by_their_plans(log, steps):
    assert outcome(log, steps, fast=True) == outcome(log, steps, fast=False)


def test_it_leaves_a_stream_that_is_new_held_or_not_as_expected(log):
    log.append_all(
        [append_write("t", name, ["1"]) for name in ("free", "held", "ahead", "changed")]
    )
    writes = [append_write("t", name, ["2"]) for name in ("free", "free", "held", "new")]
    writes.append(append_write("t", "ahead", ["2"], after=0))
    changed = append_write("t", "changed", ["2"])
    writes.append(
        changed._replace(fast=FastAppend(changed.fast.events, attributes='{"attempt": 1}'))
    )
    with log.db.transaction() as tx:
        log.append_in(tx, append_write("t", "held", ["1"]))
        answers, [page] = append_fast(log.db, writes, all_or_none=False)
    assert [answer and answer["first_seq"] for answer in answers] == [2, 3, None, None, None, None]
    assert (page.after, list(page.rows())) == (1, [(2, "type1", "2"), (3, "type1", "2")])
    assert append_fast(log.db, writes[:4], all_or_none=True) == ([None] * 4, [])
