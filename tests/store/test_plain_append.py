"""The database's own append does what the plan would have done, or nothing."""

import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter.errors import ArbiterError
from arbiter.store.append import Plain
from arbiter.store.events import NewEvent
from arbiter.store.plain_append import append_plain
from arbiter.store.read import read_all
from arbiter.store.streams import load_stream
from arbiter.streams import writes as lifecycle

NAMES = st.sampled_from("ab")
EVENTS = st.lists(st.sampled_from(["1", '"é\\n%s"', "[1,2]"]), min_size=1, max_size=4)
APPEND = st.tuples(NAMES, EVENTS, st.none() | st.integers(0, 4))
STEPS = st.one_of(
    st.tuples(st.just("append"), st.lists(APPEND, min_size=1, max_size=3)),
    st.tuples(st.just("append"), st.lists(APPEND, min_size=1, max_size=1)),
    st.tuples(st.sampled_from(["limit", "close", "delete"]), NAMES),
)
tenants = (f"t{n}" for n in itertools.count())


def appending(tenant, name, texts, after=None):
    events = [NewEvent(f"type{len(text)}", text) for text in texts]
    return lifecycle.appending(lifecycle.stream_ref(tenant, name), events, after)


def outcome(log, steps, plain):
    tenant, answers = next(tenants), []
    for kind, what in steps:
        if kind == "append":
            writes = [appending(tenant, *each) for each in what]
        else:
            ref = lifecycle.stream_ref(tenant, what)
            others = [lifecycle.limiting(ref, 3, None), lifecycle.closing(ref, create=True)]
            writes = [
                dict(zip(["limit", "close"], others, strict=True)).get(
                    kind, lifecycle.deleting(ref)
                )
            ]
        writes = [write if plain else write._replace(plain=None) for write in writes]
        try:
            answers.append(log.append_all(writes) if len(writes) > 1 else log.append(*writes))
        except ArbiterError as refusal:
            answers.append(str(refusal))
    for ref in (lifecycle.stream_ref(tenant, name) for name in "ab"):
        row = load_stream(log.db, ref)
        answers.append((row.first_seq, row.last_seq, row.widest, row.needs_purge, row.closed))
        answers.append([event for page in read_all(log.db, ref, 0) for event in page])
    return answers


@settings(max_examples=40)
@given(st.lists(STEPS, min_size=3, max_size=8))
def test_any_writes_end_as_they_would_by_their_plans(log, steps):
    assert outcome(log, steps, plain=True) == outcome(log, steps, plain=False)


def test_it_leaves_a_stream_that_is_new_held_or_not_as_expected(log):
    log.append_all([appending("t", name, ["1"]) for name in ("free", "held", "ahead", "changed")])
    writes = [appending("t", name, ["2"]) for name in ("free", "free", "held", "new")]
    writes.append(appending("t", "ahead", ["2"], after=0))
    changed = appending("t", "changed", ["2"])
    writes.append(changed._replace(plain=Plain(changed.plain.events, attributes='{"attempt": 1}')))
    with log.db.transaction() as tx:
        log.append_in(tx, appending("t", "held", ["1"]))
        answers, [page] = append_plain(log.db, writes, all_or_none=False)
    assert [answer and answer["first_seq"] for answer in answers] == [2, 3, None, None, None, None]
    assert (page.after, list(page.rows())) == (1, [(2, "type1", "2"), (3, "type1", "2")])
    assert append_plain(log.db, writes[:4], all_or_none=True) == ([None] * 4, [])
