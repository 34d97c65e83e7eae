"""The trace that a run belongs to, so that each of its attempts can join it."""

from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.execute("ALTER TABLE arbiter.runs ADD COLUMN trace_context text")
