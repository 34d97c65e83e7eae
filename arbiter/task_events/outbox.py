"""The outbox: its ids, and the envelopes that it stores.

An id is a ULID made of a time, a seq and a check of both for this tenant. An event's id has the
event's time. The id of a bare position has its time of issue, so a quiet feed does not age out.
"""

import hashlib
import re
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ulid import base32

from arbiter.errors import CursorExpired
from arbiter.formats.jsontext import Verbatim
from arbiter.formats.times import rfc3339
from arbiter.postgres.database import Queryable, Transaction
from arbiter.store.append import Change
from arbiter.store.events import NewEvent
from arbiter.store.read import read_pages
from arbiter.store.streams import Stream, StreamRef
from arbiter.task_events.models import task_versions

KIND = "outbox"
#: Where an envelope has its id.
ENVELOPE_ID = slice(len('{"id":"'), len('{"id":"evt_') + 26)

_COUNT_VERSIONS = f"""
INSERT INTO {task_versions} AS known SELECT %s, unnest(%s::text[]), unnest(%s::bigint[])
ON CONFLICT (stream_id, task_id) DO UPDATE SET version = known.version + excluded.version
RETURNING task_id, version
"""


class TaskEvent(NamedTuple):
    """A producer's event for the outbox, checked but not yet in its envelope."""

    type: str
    task_id: str
    #: This and `data` are JSON text.
    trace_id: str
    data: str


def outbox_ref(tenant: str) -> StreamRef:
    return StreamRef(tenant, KIND)


def cursor_id(ref: StreamRef, seq: int, milliseconds: int) -> str:
    place = milliseconds.to_bytes(6) + seq.to_bytes(6)
    check = hashlib.blake2b(place, key=ref.key.encode(), digest_size=4).digest()
    return "evt_" + base32.encode(place + check)


def seq_of(db: Queryable, outbox: Stream, cursor: str, window_hours: float) -> int:
    """Read a cursor's seq. Raises CursorExpired if it is unknown, or later events are gone."""
    if re.fullmatch("evt_[0-7][0-9A-HJKMNP-TV-Z]{25}", cursor):
        raw = base32.decode(cursor.removeprefix("evt_"))
        issued_at, seq = int.from_bytes(raw[:6]), int.from_bytes(raw[6:12])
        if (
            cursor == cursor_id(outbox.ref, seq, issued_at)
            and issued_at / 1000 + window_hours * 3600 >= time.time()
            and outbox.first_seq - 1 <= seq <= outbox.last_seq
            and not _was_lost(db, outbox, seq, issued_at)
        ):
            return seq
    raise expired(window_hours)


def _was_lost(db: Queryable, outbox: Stream, seq: int, issued_at: int) -> bool:
    """Whether a cursor is from before a restore, and its seq has since gone to another event."""
    if not seq or issued_at * 1000 >= outbox.restore_floor:
        return False
    [page] = read_pages(db, [(outbox.ref, seq - 1)], rows=1, times=True)
    return any(written_at > issued_at for written_at in page.times)


def expired(window_hours: float) -> CursorExpired:
    return CursorExpired(
        f"the cursor is unknown, or outside the {window_hours:g}-hour replay window; "
        "reconnect without one to follow live"
    )


def envelope_plan(events: Sequence[TaskEvent], tx: Transaction, outbox: Stream) -> Change:
    """The plan that numbers and stores events. The outbox's lock keeps versions free of gaps."""
    counts = Counter(event.task_id for event in events)
    reached = tx.query(_COUNT_VERSIONS, [outbox.id, list(counts), list(counts.values())])
    versions = {task_id: version - counts[task_id] for task_id, version in reached}
    now = max(outbox.now, outbox.updated_at)
    occurred_at, stored = rfc3339(now), []
    for seq, event in enumerate(events, outbox.last_seq + 1):
        versions[event.task_id] += 1
        envelope = (
            f'{{"id":"{cursor_id(outbox.ref, seq, now)}","type":"{event.type}",'
            f'"occurredAt":"{occurred_at}","sequence":{seq},'
            f'"taskVersion":{versions[event.task_id]},"traceId":{event.trace_id},'
            f'"data":{event.data}}}'
        )
        stored.append(NewEvent(event.type, envelope, event.task_id))
    answer = [Verbatim(event.data) for event in stored]
    return Change(outbox._replace(present=True), stored, answer)
