"""A session's ids and envelopes. An event's id is made of its session and its seq."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from arbiter.errors import Invalid
from arbiter.formats.times import rfc3339
from arbiter.postgres.database import Queryable, Transaction
from arbiter.store.append import Change
from arbiter.store.events import NewEvent
from arbiter.store.read import read_page
from arbiter.store.streams import Stream, StreamRef

KIND = "session"
#: Where an envelope has its id.
ENVELOPE_ID = slice(len('{"id":"'), len('{"id":"event_') + 32)
_STATUS_AFTER = {"session.activated": "active", "session.idled": "idle"}


class SessionEvent(NamedTuple):
    """A producer's event for a session, checked but not yet in its envelope."""

    type: str
    #: This and `data` are JSON text.
    context: str
    data: str


def session_ref(tenant: str, session_id: str) -> StreamRef:
    return StreamRef(tenant, KIND, "sess_" + session_id.partition("_")[2])


def event_id(session: Stream, seq: int) -> str:
    """Make the id of a new event. After a restore it differs from that of a lost one."""
    return f"event_{int(session.ref.key[:16], 16) ^ session.restore_floor:016x}{seq:016x}"


def seq_of(db: Queryable, session: Stream, given: str | None, location: str) -> int:
    """Read an event id's seq, or raise Invalid if the session has no event with that id."""
    if not given:
        return 0
    if not re.fullmatch("event_[0-9a-f]{32}", given):
        raise Invalid(location, "must be an event id like event_<32 hex digits>")
    seq = int(given[-16:], 16)
    if not 0 < seq <= session.last_seq or given != _stored_id(db, session, seq):
        raise Invalid(location, "names no event of this session")
    return seq


def _stored_id(db: Queryable, session: Stream, seq: int) -> str:
    if not session.restore_floor:
        return event_id(session, seq)
    return "".join(data[ENVELOPE_ID] for data in read_page(db, session.ref, seq - 1, rows=1).data)


def envelope_plan(events: Sequence[SessionEvent], _tx: Transaction, session: Stream) -> Change:
    """The plan that stores events in their envelopes, ready to be sent as they are."""
    ref, ts = session.or_not_found().ref, rfc3339(session.now)
    stored, receipts = [], []
    for seq, event in enumerate(events, session.last_seq + 1):
        own_id = event_id(session, seq)
        envelope = (
            f'{{"id":"{own_id}","type":"{event.type}","ts":"{ts}","session_id":"{ref.name}",'
            f'"sequence":{seq},"context":{event.context},"data":{event.data}}}'
        )
        stored.append(NewEvent(event.type, envelope))
        receipts.append({"id": own_id, "sequence": seq})
        if event.type in _STATUS_AFTER:
            session = session.with_details(status=_STATUS_AFTER[event.type])
    return Change(session, stored, {"data": receipts})
