"""Reading streams' rows in a host's transaction that sees the whole database at one moment."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection
from sqlalchemy.orm import Session, scoped_session

from arbiter.errors import SetupError
from arbiter.host_sessions import AnySession, check_session, connection_to_ours
from arbiter.postgres.commit_hook import holds_any
from arbiter.postgres.harmless import commit_keeping_objects, is_harmless_to_end
from arbiter.runtime import Runtime
from arbiter.store.host_transaction import transaction_on
from arbiter.store.streams import Stream, StreamRef, load_streams

IN_USE = (
    "snapshot begins a new transaction, and the session's open one may hold a write, a lock or a "
    "setting, as after a change to an object or a call of a SQL function. Commit it, or roll it "
    "back, first."
)
_ONE_MOMENT = {"isolation_level": "REPEATABLE READ", "postgresql_readonly": True}


@contextmanager
def streams_in_snapshot(
    given: AnySession, runtime: Runtime, refs: list[StreamRef]
) -> Iterator[list[Stream]]:
    """Run the block in a new read-only transaction, and give it the streams as that sees them."""
    check_session(given)
    session = given() if isinstance(given, scoped_session) else given
    if not is_harmless_to_end(session):
        raise SetupError(IN_USE)
    if isinstance(session, Session) and isinstance(session.get_bind(), Connection):
        raise SetupError("snapshot needs a session that is bound to an engine, or else capture()")
    connection_to_ours(session, runtime)
    session.rollback()
    try:
        connection = _begin(session)
        transaction = connection.get_transaction()
        with transaction_on(connection) as tx:
            streams = load_streams(tx, refs)
            if tx.query("SHOW transaction_isolation") != [("repeatable read",)]:
                raise SetupError("snapshot needs a connection that is not in autocommit mode")
        yield streams
        if connection.closed or connection.get_transaction() is not transaction:
            raise SetupError(
                "the session was committed or rolled back inside the snapshot's block, so its "
                "later queries did not see the cursor's moment"
            )
        if holds_any(connection):
            raise SetupError("a snapshot's transaction only reads; use session= after its block")
        if isinstance(session, Session):
            commit_keeping_objects(session)  # They are of that moment, and a reload would not be.
        else:
            session.commit()
    except BaseException:
        session.rollback()
        raise


def _begin(session: Session | Connection) -> Connection:
    if isinstance(session, Connection):
        session.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
        return session
    session.expire_all()
    # As options they apply before the host's `after_begin` hook runs any statement of its own.
    return session.connection(execution_options=_ONE_MOMENT)
