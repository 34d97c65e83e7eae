from uuid import uuid4

from flask_login import UserMixin
from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from .extensions import db


class User(UserMixin, db.Model):
    # Random, since a stream outlives its row: a new user must not inherit an old one's number.
    id: Mapped[str] = mapped_column(primary_key=True, default=lambda: uuid4().hex)
    name: Mapped[str] = mapped_column(unique=True)
    password_hash: Mapped[str]

    @property
    def key(self):
        """Arbiter's name for this user's stream, and for this user as a reader."""
        return f"user:{self.id}"


class Order(db.Model):
    id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[str] = mapped_column(ForeignKey(User.id), index=True)
    item: Mapped[str]


class Export(db.Model):
    """Whose a run and its log are. Their state and their events are in Arbiter."""

    #: The id of its run.
    id: Mapped[str] = mapped_column(primary_key=True)
    user_id: Mapped[str] = mapped_column(ForeignKey(User.id))
    log_id: Mapped[str | None]
