"""Telling whether a host's transaction is certainly harmless to end: it has only read rows.

A function may do anything, such as take a lock or name a tenant until the commit. So a statement is
harmless only if each function that it calls is a built-in one that is known to compute and no more.
"""

import re
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from sqlalchemy import Connection, Engine, RootTransaction, event
from sqlalchemy.orm import Session, SessionTransaction, SessionTransactionOrigin

from arbiter.postgres.commit_hook import holds_any

_KEYWORDS = """
    all and any array as between by case distinct else except exists filter from group having ilike
    in intersect is join lateral like limit not offset on or over row select some then union using
    values when where with
"""
_PURE_FUNCTIONS = """
    abs array_agg array_length avg bool_and bool_or cardinality cast ceil char coalesce concat count
    current_setting date date_part date_trunc decimal dense_rank extract floor greatest json_agg
    json_build_object json_extract json_quote jsonb_agg jsonb_build_object lag lead least left
    length lower max min now nullif numeric plainto_tsquery position random rank replace right round
    row_number string_agg substr substring sum timestamp to_char to_tsquery to_tsvector trim ts_rank
    unnest upper varchar vector websearch_to_tsquery
"""
_MAY_PRECEDE_BRACKET = frozenset((_KEYWORDS + _PURE_FUNCTIONS).split())
_TEXT_OR_COMMENT = re.compile(
    r"""'[^'\\]*'|"[^"]*"|%\(\w+\)s|--[^\n]*|/\*(?:(?!/\*).)*?\*/""", re.S
)
_READS = re.compile(r"[\s(]*(select|with|show)\b")
# What is left of a quote or a comment was too odd to be read, and may hide anything.
_LASTING = re.compile(r"""\b(insert|update|delete|merge|into|share)\b|;\s*\S|['"]|\$\D|/\*""")
_CALLED = re.compile(r"([\w.]+)\s*\(")
# A view or a policy may call functions too. And a stricter isolation has a snapshot to keep.
_HOLDS_NOTHING = """
SELECT pg_current_xact_id_if_assigned() IS NULL
   AND current_setting('transaction_isolation') = 'read committed'
   AND NOT EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid()
                   AND locktype <> 'virtualxid'
                   AND (locktype, mode) <> ('relation', 'AccessShareLock'))
"""
#: Only the verdicts on statements up to this long are cached.
_CACHED_CHARACTERS = 10_000

#: The open transactions that have run a statement which may have left something behind.
_lasting: WeakSet[RootTransaction] = WeakSet()
_connections: WeakKeyDictionary[SessionTransaction, list[Connection]] = WeakKeyDictionary()


def watch_transactions() -> None:
    """Begin to note what this process's transactions run. Postgres cannot be asked afterwards."""
    if not event.contains(Engine, "before_cursor_execute", _note_statement):
        event.listen(Engine, "before_cursor_execute", _note_statement)
        event.listen(Session, "after_begin", _note_connection)


def is_harmless_to_end(session: Session | Connection) -> bool:
    """Whether a session's transaction, if it has one, has certainly done nothing but read rows."""
    if isinstance(session, Connection):
        return not session.in_transaction() or _holds_nothing(session)
    if session.new or session.deleted or session.dirty:
        return False
    if (transaction := session.get_transaction()) is None:
        return True
    is_plain = transaction.origin is SessionTransactionOrigin.AUTOBEGIN and session.is_active
    return (
        is_plain
        and not session.in_nested_transaction()
        and all(map(_holds_nothing, _connections.get(transaction, ())))
    )


def commit_keeping_objects(session: Session) -> None:
    """Commit a session without expiring what it has loaded, which each use would load again."""
    expires, session.expire_on_commit = session.expire_on_commit, False
    try:
        session.commit()
    finally:
        session.expire_on_commit = expires


def only_reads(sql: str) -> bool:
    """Whether a statement certainly leaves nothing behind in its transaction."""
    code = _TEXT_OR_COMMENT.sub(lambda found: "name" if found[0][0] == '"' else " ", sql).lower()
    called = _CALLED.findall(code)
    return (
        bool(_READS.match(code))
        and not _LASTING.search(code)
        and _MAY_PRECEDE_BRACKET.issuperset(called)
    )


_only_reads_cached = lru_cache(512)(only_reads)


def _note_statement(
    connection: Connection, _cursor: Any, sql: str, _params: Any, context: Any, _many: bool
) -> None:
    transaction = connection.get_transaction()
    if transaction is not None and transaction not in _lasting and sql is not _HOLDS_NOTHING:
        check = _only_reads_cached if len(sql) <= _CACHED_CHARACTERS else only_reads
        streams = context is not None and context.execution_options.get("stream_results")
        if streams or not check(sql):
            _lasting.add(transaction)


def _note_connection(session: Session, _transaction: Any, connection: Connection) -> None:
    if (transaction := session.get_transaction()) is not None:
        _connections.setdefault(transaction, []).append(connection)


def _holds_nothing(connection: Connection) -> bool:
    """Whether a transaction has no write, lock, snapshot, event or option to lose."""
    if connection.get_transaction() in _lasting or holds_any(connection):
        return False
    if connection.get_execution_options() != connection.engine.get_execution_options():
        return False  # Such as a `schema_translate_map` for one tenant.
    is_postgres = connection.dialect.name == "postgresql"
    return not is_postgres or bool(connection.exec_driver_sql(_HOLDS_NOTHING).scalar())
