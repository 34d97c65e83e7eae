import random

import pytest

from arbiter.store import ranges
from arbiter.store.events import Filter, NewEvent
from arbiter.store.streams import StreamRef, list_folders, load_stream
from arbiter.streams.listing import list_named
from arbiter.streams.writes import KIND, append_write
from tests.support.postgres import sql

INSERT = """INSERT INTO arbiter.streams (id, key, tenant, kind, name, present, folder)
            SELECT * FROM unnest(%s, %s, %s, %s, %s, %s, %s)"""


def insert(database, rows):
    """Each row is an id, a StreamRef, whether it is present, and a folder."""
    spelt = [(n, ref.key, ref.tenant, ref.kind, ref.name, *rest) for n, ref, *rest in rows]
    sql(database, INSERT, list(map(list, zip(*spelt, strict=True))))


@pytest.mark.parametrize("indexed", [True, False])
def test_the_pages_of_a_rare_or_a_common_prefix_are_all_its_streams_newest_first(
    log, database, indexed
):
    if not indexed:
        sql(database, "DROP INDEX arbiter.streams_by_name, arbiter.streams_by_block")
    pick, rows = random.Random(1), []
    for n in sorted({*pick.sample(range(1, 60_000), 4000), 4095, 4096, 8192}, reverse=True):
        [start] = pick.choices(["a:", "a~", "A:", "ab", "b_"], [20, 10, 2, 1, 20 * (n < 30_000)])
        ref = StreamRef(pick.choice(["mine", "mine", "other"]), KIND, f"{start}{n}")
        rows.append((n, ref, pick.random() < 0.9, ""))
    insert(database, rows)
    mine = [ref.name for _, ref, present, _ in rows if present and ref.tenant == "mine"]
    for prefix in ("", "a", "a:", "a~", "A", "ab", "b_", "b%", "c", mine[7]):
        names, more = [], True
        while more:
            page, more = list_named(log.db, "mine", prefix, names[-1] if names else None, 97)
            names += [stream.ref.name for stream in page]
            assert len(page) == 97 or not more
        assert names == [name for name in mine if name.startswith(prefix)]


def test_folders_are_listed_by_their_newest_stream_that_is_present(log, database):
    places = [("t", "b", True), ("t", "c", True), ("t", "a", True), ("t", "b", True)]
    places += [("t", "c", False), ("t", "d", False), ("u", "e", True)]
    refs = [StreamRef(tenant, "log", str(n)) for n, (tenant, *_) in enumerate(places)]
    insert(database, [(n, refs[n], present, name) for n, (_, name, present) in enumerate(places)])
    assert list_folders(log.db, "t", "log") == ["b", "a", "c"]
    assert list_folders(log.db, "nobody", "log") == []


def test_the_search_for_the_last_of_a_rare_type_reads_a_bounded_span_in_each_statement(
    log, monkeypatch
):
    monkeypatch.setattr(ranges, "SCAN_SEQS", 10)
    ref, rare = StreamRef("t", KIND, "s"), [3, 40, 41, 90]
    log.append(append_write(ref, [NewEvent("ab"[n in rare], "1") for n in range(1, 101)]))
    stream, spans, wanted = load_stream(log.db, ref), [], Filter(frozenset("b"))

    class Watched:
        def query(self, statement, params):
            spans.append(params["upto"] - params["first"] + 1)
            return log.db.query(statement, params)

    found = [ranges.cursor_before_last(Watched(), stream, n, 100, wanted) for n in range(1, 6)]
    assert found == [89, 40, 39, 2, 0] and max(spans) == 10
