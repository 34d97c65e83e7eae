"""The named readers that a host has disconnected for good."""

from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.execute('CREATE TABLE arbiter.refused_readers (reader text COLLATE "C" PRIMARY KEY)')
