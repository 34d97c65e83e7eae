"""Durable runs: their steps, the answers to their questions, and whose a run is."""

from alembic import op

revision = "0008"
down_revision = "0007"

TABLES = """
ALTER TABLE arbiter.runs ADD wake_at bigint, ADD user_key text COLLATE "C";
CREATE INDEX runs_to_wake ON arbiter.runs (wake_at) WHERE state = 'paused' AND wake_at IS NOT NULL;
CREATE INDEX runs_of_user ON arbiter.runs (user_key) WHERE user_key IS NOT NULL;

CREATE TABLE arbiter.run_steps (
    stream_id bigint REFERENCES arbiter.run_inputs ON DELETE CASCADE,
    name text COLLATE "C",
    occurrence integer,
    position integer NOT NULL,
    state text NOT NULL,
    result text NOT NULL,
    PRIMARY KEY (stream_id, name, occurrence)
);

CREATE TABLE arbiter.run_answers (
    stream_id bigint REFERENCES arbiter.run_inputs ON DELETE CASCADE,
    name text COLLATE "C",
    value text,
    PRIMARY KEY (stream_id, name)
);
"""


def upgrade() -> None:
    op.execute(TABLES)
