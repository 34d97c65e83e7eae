"""Listing the questions of durable runs, answering them, and expiring them.

The answer's row is inserted before any lock is taken, since a host's transaction may hold such a
row until its commit, and only then takes the locks.
"""

from contextlib import suppress
from functools import partial

from arbiter.errors import Unavailable
from arbiter.formats.jsontext import to_python
from arbiter.host_sessions import AnySession, connection_to_ours, work_with
from arbiter.postgres.database import Queryable, Transaction
from arbiter.runs import table
from arbiter.runs.checkpoints import answering, check_answer, waiting_of
from arbiter.runs.handover import announce_queued
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import KIND
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write
from arbiter.store.host_transaction import transaction_on
from arbiter.store.streams import COLUMNS, Stream, StreamRef, load_stream, page_start

_DECIDE = """INSERT INTO arbiter.run_answers SELECT stream_id, %s, %s FROM arbiter.run_inputs
             WHERE stream_id = %s ON CONFLICT DO NOTHING RETURNING true"""
_DECIDED = "SELECT value FROM arbiter.run_answers WHERE stream_id = %s AND name = %s"
# A server of the last release ends a run, and leaves its row paused.
_PAUSED = f"""
SELECT s.name, {COLUMNS} FROM arbiter.runs r, LATERAL (
    SELECT * FROM arbiter.streams WHERE id = r.stream_id LIMIT 1) AS s
WHERE {{}} AND r.state = 'paused' AND r.stream_id < %(below)s AND s.closed_at IS NULL
ORDER BY r.stream_id DESC LIMIT %(count)s
"""
_OF_TENANT = _PAUSED.format("r.tenant = %(tenant)s")
_STARTED_FOR_USER = _PAUSED.format("r.user_key = %(user)s")
_IN_USERS_CHATS = _PAUSED.format("""r.stream_id = ANY(ARRAY(
    SELECT (SELECT stream_id FROM arbiter.turns WHERE request_id = c.request_id)
    FROM arbiter.conversations c WHERE owner = %(user)s AND state = 'waiting'))""")


class Questions(Service):
    """Takes the first answer to each question, and queues the run that waits for it."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs = runtime.service(Runs)

    def start(self) -> None:
        self.runtime.jobs.every(1, self._expire)

    def answer(self, ref: StreamRef, name: str, value: str) -> bool:
        """Answer a question with some JSON, and say whether that has decided it."""
        with self.runtime.db.transaction() as tx:
            decided = _decide(tx, ref, name, value)
            if decided is not None:
                self._wake(ref, name, tx)
        return bool(decided)

    def answer_with(self, session: AnySession, ref: StreamRef, name: str, value: str) -> bool:
        """Answer as a part of a host's transaction. The run is woken at its commit."""
        with transaction_on(connection_to_ours(session, self.runtime)) as tx:
            decided = _decide(tx, ref, name, value)
        if decided is not None:
            work_with(session, self.runtime, partial(self._wake, ref, name), ref.key)
        return bool(decided)

    def stands(self, ref: StreamRef, name: str, value: str) -> bool:
        """Whether a run is still going, and has this very answer to a question."""
        stream = load_stream(self.runtime.db, ref)
        stored = [each for (each,) in self.runtime.db.query(_DECIDED, [stream.id, name]) if each]
        return not stream.closed and list(map(to_python, stored)) == [to_python(value)]

    def _wake(self, ref: StreamRef, name: str, tx: Transaction) -> None:
        def plan(tx: Transaction, stream: Stream) -> Change:
            decided = tx.query(_DECIDED, [stream.id, name])
            stream, events = answering(stream, name, decided[0][0]) if decided else (stream, [])
            if events:
                table.mark_woken(tx, stream.id)
                announce_queued(self.runtime.log, tx)
            return Change(stream, events)

        self._runs.write(tx, Write(ref, plan))

    def _expire(self) -> bool:
        """Wake some runs whose questions are due, and say whether more may be."""
        expired = False
        for row in table.due_to_wake(self.runtime.db):
            # A host's open transaction may hold the answer, and must not hold up the other runs.
            with suppress(Unavailable), self.runtime.db.transaction() as tx:
                stream = load_stream(tx, row.ref)
                if stream.closed or not stream.present:  # By a server of the last release.
                    table.mark_ended(tx, [row.stream_id])
                elif (waiting := waiting_of(stream)).get("due") and waiting["due"] <= stream.now:
                    tx.defer(_DECIDE, [waiting["name"], None, stream.id])
                    self._wake(row.ref, waiting["name"], tx)
                    expired = True
        return expired


def list_paused(
    db: Queryable, tenant: str, user_key: str | None, before: str | None, limit: int
) -> tuple[list[Stream], bool]:
    """List one page of the runs that wait for an answer, newest first, and say if more follow."""
    below = page_start(db, tenant, KIND, before)
    asked = {"tenant": tenant, "user": user_key, "below": below, "count": limit + 1}
    found = [
        Stream(StreamRef(tenant, KIND, name), *row)
        for sql in ([_STARTED_FOR_USER, _IN_USERS_CHATS] if user_key else [_OF_TENANT])
        for name, *row in db.query(sql, asked)
    ]
    return sorted(found, key=lambda run: -run.id)[:limit], len(found) > limit


def _decide(db: Queryable, ref: StreamRef, name: str, value: str) -> bool | None:
    """Store an answer, or the expiry if it is too late (False). None if one was there already."""
    stream = load_stream(db, ref).or_not_found()
    if db.query(_DECIDED, [stream.id, name]):
        return None
    in_time = check_answer(stream, name, value)
    return in_time is not None if db.query(_DECIDE, [name, in_time, stream.id]) else None
