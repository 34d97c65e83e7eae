import contextlib

import pytest

from arbiter.errors import Unavailable
from arbiter.formats.output import run_event
from arbiter.postgres.connections import parse_url
from arbiter.postgres.schema import migrate
from arbiter.runs.coalesce import merge_text
from arbiter.store.append import Change, Write
from arbiter.store.idempotency import Idempotency
from arbiter.store.log import Log
from arbiter.store.read import read_page
from arbiter.store.streams import StreamRef, load_stream
from arbiter.store.upkeep import compaction
from tests.support.postgres import sql


def finished(log, name, *deltas, once=None):
    ref = StreamRef("t", "test", name)
    events = [run_event("text", {"agent": "a", "delta": delta}, "test") for delta in deltas]

    def plan(_tx, stream):
        closed = stream._replace(closed_at=0, compact_after=0, present=True)
        return Change(closed.with_details(deltas=deltas), events, list(deltas))

    assert log.append(Write(ref, plan, True, once)) == list(deltas)
    return ref


def compact(log):
    return compaction.compact_some(log.db, "test", merge_text)


def stored(log, ref, after=0):
    page = read_page(log.db, ref, after)
    return len(page.seqs), [row.data for row in merge_text(page)]


def refuse_to_rewrite(database, sqlstate):
    sql(
        database,
        f"""CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE '%', NEW.data USING ERRCODE = '{sqlstate}'; END $$;
            CREATE TRIGGER fail BEFORE UPDATE ON arbiter.events
            FOR EACH ROW WHEN (NEW.data LIKE '%secret%') EXECUTE FUNCTION fail()""",
    )


def test_any_text_is_stored_and_compacted_in_a_sql_ascii_database(cluster):
    address = parse_url(cluster.new_database("template0 ENCODING 'SQL_ASCII' LOCALE 'C'"))
    migrate(address)
    deltas = ("é", "😀", "\0\u2028", "\ud83d")
    with contextlib.closing(Log(address, 10)) as log:
        for _ in range(2):
            ref = finished(log, "run", *deltas, once=Idempotency("key", "body"))
        assert load_stream(log.db, ref).details == {"deltas": list(deltas)}
        assert compact(log) and not compact(log)
        assert stored(log, ref, 1) == (1, [r'{"agent":"a","delta":"😀\u0000\u2028\ud83d"}'])


def test_one_transaction_compacts_many_streams(log):
    refs = [finished(log, str(n), "a", "b") for n in range(compaction.BATCH_STREAMS)]
    assert compact(log) and not compact(log)
    assert {stored(log, ref)[0] for ref in refs} == {1}


def test_a_stream_that_cannot_be_compacted_is_given_up_and_stops_no_other(log, database, caplog):
    refuse_to_rewrite(database, "22P05")
    bad, good = finished(log, "bad", "sec", "ret"), finished(log, "good", "a", "b")
    assert [compact(log) for _ in range(3)] == [True, False, False]
    assert stored(log, bad) == (2, ['{"agent":"a","delta":"secret"}'])
    assert stored(log, good) == (1, ['{"agent":"a","delta":"ab"}'])
    [line] = [line for line in caplog.messages if "compacting" in line]
    assert "the test bad: it failed with UntranslatableCharacter" in line and "secret" not in line


def test_a_stream_that_times_out_lets_the_others_go_first_and_is_tried_again(
    log, database, monkeypatch
):
    monkeypatch.setattr(compaction, "_postponed", postponed := {})
    refuse_to_rewrite(database, "57014")
    slow, good = finished(log, "slow", "sec", "ret"), finished(log, "good", "a", "b")
    with pytest.raises(Unavailable):
        compact(log)
    assert compact(log) and not compact(log)
    assert (stored(log, slow)[0], stored(log, good)[0]) == (2, 1)
    sql(database, "DROP FUNCTION fail CASCADE")
    postponed[slow.key] -= compaction.POSTPONE_SECONDS
    assert compact(log) and stored(log, slow)[0] == 1
