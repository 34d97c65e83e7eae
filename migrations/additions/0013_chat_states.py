"""The states of chats, why a turn was cut short, and how a schedule's phrase was read."""

from alembic import op

revision = "0013"
down_revision = "0012"

# `arbiter.postgres.indexes` builds the indexes on the new columns.
COLUMNS = """
ALTER TABLE arbiter.conversations
    ADD state text NOT NULL DEFAULT 'completed', ADD ever_failed boolean NOT NULL DEFAULT false;
UPDATE arbiter.conversations SET state = 'running' WHERE running;
UPDATE arbiter.conversations SET state = 'failed', ever_failed = true WHERE error <> 'null';
UPDATE arbiter.conversations SET state = 'waiting' WHERE id IN (
    SELECT conversation FROM arbiter.turns JOIN arbiter.runs USING (stream_id)
    WHERE runs.state = 'paused');
ALTER TABLE arbiter.turns ADD finish_reason text;

ALTER TABLE arbiter.scheduled_tasks ADD normalized text;
"""


def upgrade() -> None:
    op.execute(COLUMNS)
