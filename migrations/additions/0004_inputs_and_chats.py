"""What each agent run was asked, and chats."""

from alembic import op

revision = "0004"
down_revision = "0003"

TABLES = """
CREATE TABLE arbiter.run_inputs (
    stream_id bigint PRIMARY KEY REFERENCES arbiter.streams ON DELETE CASCADE,
    input text NOT NULL
);

CREATE TABLE arbiter.chat_runs (
    stream_id bigint PRIMARY KEY REFERENCES arbiter.streams ON DELETE CASCADE,
    chat_key text COLLATE "C" NOT NULL,
    request_id text NOT NULL
);
CREATE INDEX chat_runs_of_chat ON arbiter.chat_runs (chat_key, request_id);

CREATE TABLE arbiter.chats (
    key text COLLATE "C" PRIMARY KEY,
    owner_key text COLLATE "C" NOT NULL,
    user_name text,
    chat_id text NOT NULL,
    title text NOT NULL,
    stream_id bigint NOT NULL UNIQUE REFERENCES arbiter.streams ON DELETE CASCADE,
    request_id text NOT NULL,
    updated_at timestamptz NOT NULL
);
CREATE INDEX chats_listed ON arbiter.chats (owner_key, stream_id);
"""


def upgrade() -> None:
    op.execute(TABLES)
