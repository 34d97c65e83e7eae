"""The tables of conversations. Users' text is stored as JSON, since it may hold NUL."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Identity,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
    text,
)

from arbiter.postgres.models import metadata
from arbiter.store.models import streams

_GROUPS = ("owner", "tenant")

conversations = Table(
    "conversations",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    # Hashes: of the tenant, the user and the chat's id; and of the first two.
    Column("key", Text(collation="C"), nullable=False, unique=True),
    Column("owner", Text(collation="C"), nullable=False),
    Column("tenant", Text, nullable=False),
    Column("user_name", Text, nullable=False),
    Column("chat_id", Text, nullable=False),
    Column("title", Text, nullable=False, server_default='""'),
    Column("title_words", Text, nullable=False, server_default=""),
    Column("renamed", Boolean, nullable=False, server_default="false"),
    Column("last_message", Integer, nullable=False, server_default="0"),
    Column("request_id", Text, nullable=False, server_default=""),
    Column("running", Boolean, nullable=False, server_default="false"),
    Column("error", Text, nullable=False, server_default="null"),
    Column("state", Text, nullable=False, server_default="completed"),
    Column("ever_failed", Boolean, nullable=False, server_default="false"),
    Column("dynamic_tools", Boolean, nullable=False, server_default="false"),
    Column("keep_ms", BigInteger),
    Column("updated_at", BigInteger, nullable=False, server_default="0"),
    Index("conversations_of_owner", "owner", "updated_at", "id"),
    Index("conversations_of_tenant", "tenant", "updated_at", "id"),
    Index("conversations_running", "owner", postgresql_where=text("running")),
    Index("conversations_by_age", "updated_at", postgresql_where=text("keep_ms IS NULL")),
    Index(
        "conversations_by_expiry",
        text("(updated_at + keep_ms)"),
        postgresql_where=text("keep_ms IS NOT NULL"),
    ),
    # Built by `arbiter.postgres.indexes`.
    *(Index(f"conversations_of_{of}_by_state", of, "state", "updated_at", "id") for of in _GROUPS),
    *(
        Index(f"failures_of_{of}", of, "updated_at", "id", postgresql_where=text("ever_failed"))
        for of in _GROUPS
    ),
)


def _conversation(primary_key: bool) -> Column[int]:
    parent = ForeignKey(conversations.c.id, ondelete="CASCADE")
    return Column("conversation", BigInteger, parent, primary_key=primary_key, nullable=False)


#: A conversation's messages, as a tree. `tree.Node` describes the columns.
messages = Table(
    "messages",
    metadata,
    _conversation(primary_key=True),
    Column("n", Integer, primary_key=True),
    Column("parent", Integer, nullable=False),
    Column("message_id", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("status", Text),
    Column("request_id", Text),
    Column("digest", Text, nullable=False),
    # The AI SDK's message, and its text as a search compares it.
    Column("body", Text, nullable=False),
    Column("words", Text, nullable=False),
)

#: One row for each run that answers in a conversation. `turns.Turn` describes the columns.
turns = Table(
    "turns",
    metadata,
    Column("stream_id", BigInteger, ForeignKey(streams.c.id, ondelete="CASCADE"), primary_key=True),
    Column("request_id", Text, nullable=False, unique=True),
    _conversation(primary_key=False),
    Column("message", Integer, nullable=False),
    Column("parent", Integer, nullable=False),
    Column("base", Text, nullable=False),
    Column("dynamic_tools", Boolean, nullable=False),
    # Why its answer was cut short, if it was. An answer with no words has no message to say so.
    Column("finish_reason", Text),
    Index("turns_of_conversation", "conversation"),
)

chat_files = Table(
    "chat_files",
    metadata,
    _conversation(primary_key=True),
    # A hash of the media type and the content.
    Column("name", Text(collation="C"), primary_key=True),
    Column("media_type", Text, nullable=False),
    Column("content", LargeBinary, nullable=False),
)
