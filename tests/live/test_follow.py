"""The seams between replay and tail, driven step by step on a real log."""

from itertools import islice
from types import SimpleNamespace

import pytest

from arbiter.live.follow import Cursor, Follower
from arbiter.live.frames import Ending, Frames
from arbiter.live.reader import QUEUE_BATCHES
from arbiter.store.append import Write, append_change
from arbiter.store.events import NewEvent
from arbiter.store.read import read_page, read_pages
from arbiter.store.streams import StreamRef, load_stream
from tests.live.following import REF, ImpatientReader, append, follow, ids
from tests.support.postgres import sql
from tests.support.sse import parse
from tests.support.waiting import until


def delivered(hub, seq):
    until(lambda: hub._channels[REF.key].position == seq)


def test_an_event_between_the_last_page_and_the_wait_arrives_by_itself(log, hub):
    append(log, 2)
    chunks = follow(log, hub)
    assert ids([next(chunks)], 9) == [1, 2]
    append(log)
    assert ids(chunks, 1) == [3]


def test_an_event_both_queued_and_read_from_the_table_is_sent_once(log, hub):
    append(log)
    chunks = follow(log, hub)
    delivered(hub, append(log))
    assert ids([next(chunks)], 9) == [1, 2]
    append(log)
    assert ids(chunks, 1) == [3]


def test_reading_ahead_costs_no_second_read_and_a_wrong_guess_no_event(log, hub, monkeypatch):
    def counted(db, ref, after, *rest):
        reads.append(after)
        return read_page(db, ref, after, *rest)

    def at_once(function):
        page = function()
        return lambda: page

    reads = []
    monkeypatch.setattr("arbiter.live.backlog.read_page", counted)
    monkeypatch.setattr("arbiter.live.backlog.prefetch", at_once)
    append(log, 2000)
    append(log, 4, data="1" * 2**21)  # Two of these fill a page.
    last = append(log, 1500)
    assert ids(follow(log, hub), last) == list(range(1, last + 1))
    assert len(reads) == len(set(reads)) <= 10 and reads[-1] > 2004


def test_a_reader_whose_queue_overflows_returns_to_the_table(log, hub):
    append(log)
    chunks = follow(log, hub)
    next(chunks)
    for _ in range(QUEUE_BATCHES + 5):
        delivered(hub, last := append(log))
    assert ids(chunks, last - 1) == list(range(2, last + 1))
    assert log.counts["sql_fallbacks_total"] == 1


@pytest.mark.parametrize("overflows", [False, True])
def test_one_streams_backlog_holds_up_no_other_on_its_connection(log, hub, overflows):
    quiet = StreamRef("t", "test", "quiet")
    last = append(log, 5000)
    cursors = [Cursor(load_stream(log.db, ref), 0) for ref in (REF, quiet)]
    chunks = Follower(ImpatientReader(), Frames(), cursors).follow(hub, log.db, log.counts)
    next(chunks)
    for _ in range((QUEUE_BATCHES + 5) * overflows):
        delivered(hub, last := append(log))
    log.append(Write(quiet, lambda _, stream: append_change(stream, [NewEvent("rare", "1")]), True))
    until(lambda: hub._channels[quiet.key].position)
    frames = list(islice(parse(chunks), last + 1))
    assert [frame.event for frame in frames].index("rare") <= 2000
    assert [int(frame.id) for frame in frames if frame.event == "note"] == list(range(1, last + 1))


@pytest.mark.parametrize("reason", [Ending.INTERRUPTED, Ending.HUNG_UP])
def test_the_pause_comes_before_a_closing_frame_and_only_if_there_is_one(
    log, hub, monkeypatch, reason
):
    append(log)
    frames, reader, sent = Frames(), ImpatientReader(), []
    frames.quiet_before_closing_seconds = 7
    follower = Follower(reader, frames, [Cursor(load_stream(log.db, REF), 0)])
    chunks = follower.follow(hub, log.db, log.counts)
    assert ids(chunks, 1) == [1]
    delivered(hub, append(log))
    reader.end(reason)
    monkeypatch.setattr("arbiter.live.follow.time", SimpleNamespace(sleep=sent.append))
    sent.extend(chunk[:6] for chunk in chunks)
    assert sent == ([7, b"retry:"] if reason is Ending.INTERRUPTED else [b""])


def test_readers_share_one_rendering(log, hub):
    class Counting(Frames):
        shared_as = "counting"

        def events(self, page):
            renders.append(page.upto)
            return super().events(page)

    renders = []
    append(log)
    readers = [follow(log, hub, Counting()) for _ in range(5)]
    for chunks in readers:
        next(chunks)
    append(log)
    assert [ids(chunks, 1) for chunks in readers] == [[2]] * 5
    assert renders.count(2) == 1


def test_a_lost_hint_is_made_good_by_the_poll(log, hub):
    append(log)
    chunks = follow(log, hub)
    next(chunks)
    log.on_commit = lambda pages: None
    append(log)
    hub.poll()
    assert ids(chunks, 1) == [2]


def test_an_event_between_a_views_lookup_and_its_subscription_reaches_the_next_reader_too(log, hub):
    append(log)
    stale = load_stream(log.db, REF)
    append(log)
    readers = [Follower(ImpatientReader(), Frames(), [Cursor(stale, 1)]) for _ in range(2)]
    followed = [reader.follow(hub, log.db, log.counts) for reader in readers]
    assert [next(chunks) for chunks in followed] == [b"", b""]
    assert [ids(chunks, 1) for chunks in followed] == [[2], [2]]


def test_a_hint_that_comes_during_the_hubs_own_read_is_not_forgotten(log, hub, monkeypatch):
    def read_then_miss_a_commit(db, cursors):
        pages = read_pages(db, cursors)
        if pages[0].upto == 1:
            hub.hint({REF.key: append(log)})
        return pages

    append(log)
    log.on_commit = lambda pages: None
    monkeypatch.setattr("arbiter.live.hub.read_pages", read_then_miss_a_commit)
    chunks = follow(log, hub, after=1)
    delivered(hub, 2)
    assert ids(chunks, 1) == [2]


@pytest.mark.parametrize("kind", ["wide", "merged"])
def test_a_replay_of_unusual_rows_costs_one_query_a_page(log, hub, database, monkeypatch, kind):
    def counted(statement, params):
        queries.append(statement)
        return query(statement, params)

    if kind == "wide":
        last, pages, probes = append(log, 8, data="1" * 2**21), 8, 0
    else:  # Only its first page can show that a stream has merged rows.
        last, pages, probes = append(log, 8000), 4, 1
        sql(database, "DELETE FROM arbiter.events WHERE seq % 2 = 1")
        sql(database, "UPDATE arbiter.events SET offsets = '{0, 1}'")
    queries, query = [], log.db.query
    hub.stop()
    chunks = follow(log, hub)
    monkeypatch.setattr(log.db, "query", counted)
    assert [ids([next(chunks)], last) for _ in range(pages)][-1][-1] == last
    assert len(queries) <= pages + probes
