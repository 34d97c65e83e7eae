"""A step's row takes the fast path together with its events, or not at all."""

from arbiter.store.append import Rows
from arbiter.store.events import NewEvent
from arbiter.store.fast_append import append_fast, append_with_rows
from arbiter.store.streams import load_stream
from arbiter.streams import writes as named


def test_only_the_rows_of_a_write_that_passes_its_fence_are_stored(log):
    statement, writes = append_with_rows("fenced_rows", ""), []
    for name in ("held", "lost"):
        write = named.append_write(named.stream_ref("fenced", name), [NewEvent("a", "1")], None)
        log.append(write)
        stream = load_stream(log.db, write.ref)
        rows = Rows(statement, [{"stream_id": stream.id, "name": name}])
        fence = stream.attributes if name == "held" else '{"fence": 2}'
        writes.append(write._replace(fast=write.fast._replace(attributes=fence, rows=rows)))
    with log.db.transaction() as tx:
        tx.query("CREATE TABLE arbiter.fenced_rows (stream_id bigint, name text)")
        assert append_fast(tx, writes, False)[0] == [{"first_seq": 2, "last_seq": 2}, None]
        assert tx.query("SELECT name FROM arbiter.fenced_rows") == [("held",)]
        tx.query("DROP TABLE arbiter.fenced_rows")
