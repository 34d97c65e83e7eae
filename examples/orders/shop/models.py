"""The tables have a prefix, since other apps may share the embedded Postgres."""

from uuid import uuid4

from flask_login import UserMixin
from sqlalchemy import ForeignKey, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column

from .extensions import db


class User(UserMixin, db.Model):
    __tablename__ = "shop_user"

    # Random, since a stream outlives its row: a new user must not inherit an old one's number.
    id: Mapped[str] = mapped_column(primary_key=True, default=lambda: uuid4().hex)
    name: Mapped[str] = mapped_column(unique=True)
    password_hash: Mapped[str]
    #: The id of the user's latest export, which is the one that their page shows.
    export_id: Mapped[str] = mapped_column(default="")

    @property
    def stream(self):
        """The name of this user's stream."""
        return f"user:{self.id}"

    def lock(self):
        """Reload this user, and make their other posts wait until this transaction ends."""
        db.session.refresh(self, with_for_update=True)


class Order(db.Model):
    __tablename__ = "shop_order"
    __table_args__ = (UniqueConstraint("user_id", "key"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[str] = mapped_column(ForeignKey(User.id))
    #: An idempotency key. The page sends the same one when it repeats a post.
    key: Mapped[str]
    item: Mapped[str]


class Export(db.Model):
    """Records which user owns a run and its log. Their state and their events are in Arbiter."""

    __tablename__ = "shop_export"

    #: The id of its run.
    id: Mapped[str] = mapped_column(primary_key=True)
    user_id: Mapped[str] = mapped_column(ForeignKey(User.id))
    log_id: Mapped[str | None]
