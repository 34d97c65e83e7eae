"""The tables of chats and of their runs. Deleting a chat's latest run deletes the chat."""

from datetime import datetime

from sqlalchemy import BigInteger, ForeignKey, Index, Text
from sqlalchemy.orm import Mapped, mapped_column

from arbiter.postgres.models import AnyText, Model
from arbiter.store.models import streams


class Chat(Model):
    """A conversation of a user or a tenant, which points to its latest run."""

    __tablename__ = "chats"
    __table_args__ = (Index("chats_listed", "owner_key", "stream_id"),)

    #: A hash of the tenant, the user and the chat's id.
    key: Mapped[str] = mapped_column(Text(collation="C"), primary_key=True)
    #: A hash of the tenant and the user, by which a user's chats are listed.
    owner_key: Mapped[str] = mapped_column(Text(collation="C"))
    #: The chat's user, as the host's `user()` named them. None for a chat of the tenant's own.
    user_name: Mapped[str | None] = mapped_column(AnyText)
    chat_id: Mapped[str] = mapped_column(AnyText)
    title: Mapped[str] = mapped_column(AnyText)
    #: The stream of the chat's latest run.
    stream_id: Mapped[int] = mapped_column(
        BigInteger, ForeignKey(streams.c.id, ondelete="CASCADE"), unique=True
    )
    request_id: Mapped[str]
    updated_at: Mapped[datetime]


class ChatRun(Model):
    """The link from a run to the chat that it is a turn of."""

    __tablename__ = "chat_runs"
    __table_args__ = (Index("chat_runs_of_chat", "chat_key", "request_id"),)

    stream_id: Mapped[int] = mapped_column(
        BigInteger, ForeignKey(streams.c.id, ondelete="CASCADE"), primary_key=True
    )
    chat_key: Mapped[str] = mapped_column(Text(collation="C"))
    request_id: Mapped[str]
