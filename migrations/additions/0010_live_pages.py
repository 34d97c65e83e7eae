"""Who is viewing each stream, and which streams a named reader's cursor stands for."""

from alembic import op

revision = "0010"
down_revision = "0009"

TABLES = """
CREATE TABLE arbiter.viewers (
    stream_key text COLLATE "C",
    viewer text COLLATE "C",
    worker_id text REFERENCES arbiter.workers ON DELETE CASCADE,
    since bigint NOT NULL,
    PRIMARY KEY (stream_key, viewer, worker_id)
);
CREATE INDEX viewers_of_worker ON arbiter.viewers (worker_id);

CREATE TABLE arbiter.stream_lists (
    reader text COLLATE "C",
    checksum text COLLATE "C",
    names text NOT NULL,
    used_at bigint NOT NULL,
    PRIMARY KEY (reader, checksum)
);
CREATE INDEX stream_lists_by_age ON arbiter.stream_lists (used_at);
"""


def upgrade() -> None:
    op.execute(TABLES)
