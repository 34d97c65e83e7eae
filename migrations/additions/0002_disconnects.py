"""When a host last disconnected each of its named readers."""

from alembic import op

revision = "0002"
down_revision = None


def upgrade() -> None:
    op.execute(
        """CREATE TABLE arbiter.disconnects (
               reader text COLLATE "C" PRIMARY KEY,
               at bigint NOT NULL
           );
           CREATE INDEX disconnects_by_age ON arbiter.disconnects (at)"""
    )
