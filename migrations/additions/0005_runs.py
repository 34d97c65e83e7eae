"""The queue of agent runs, and which processes execute which agents."""

from alembic import op

revision = "0005"
down_revision = "0004"

TABLES = """
CREATE TABLE arbiter.runs (
    stream_id bigint PRIMARY KEY REFERENCES arbiter.streams ON DELETE CASCADE,
    tenant text NOT NULL,
    request_id text NOT NULL,
    agent text COLLATE "C" NOT NULL,
    state text NOT NULL,
    owner text,
    attempt integer NOT NULL,
    crashes integer NOT NULL,
    max_suspects integer,
    mode text,
    run_at bigint NOT NULL
);
CREATE INDEX runs_queued ON arbiter.runs (agent, run_at) WHERE state = 'queued';
CREATE INDEX runs_running ON arbiter.runs (owner) WHERE state = 'running';

CREATE TABLE arbiter.executors (
    agent text COLLATE "C",
    worker_id text,
    tenants text[],
    resumes boolean NOT NULL,
    gone_at bigint,
    PRIMARY KEY (agent, worker_id)
);
"""


def upgrade() -> None:
    op.execute(TABLES)
