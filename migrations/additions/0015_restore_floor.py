"""The floor that `arbiter restored` sets, and that later streams inherit. See `arbiter.restore`."""

from alembic import op

revision = "0015"
down_revision = "0014"

# A trigger, so that it covers every way to make a stream, SQL's and an older server's too.
FLOOR = """
ALTER TABLE arbiter.streams ADD restore_floor bigint NOT NULL DEFAULT 0;
CREATE TABLE arbiter.restores (floor bigint PRIMARY KEY);

CREATE FUNCTION arbiter.inherit_floor() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$ BEGIN
    NEW.restore_floor := coalesce((SELECT max(floor) FROM arbiter.restores), 0);
    IF NEW.kind <> 'outbox' THEN
        NEW.first_seq := NEW.restore_floor + 1;
        NEW.last_seq := NEW.restore_floor;
    END IF;
    RETURN NEW;
END $$;
REVOKE ALL ON FUNCTION arbiter.inherit_floor FROM PUBLIC;
CREATE TRIGGER made_after_a_restore BEFORE INSERT ON arbiter.streams FOR EACH ROW
    WHEN (NEW.kind IN ('stream', 'notifications', 'chats', 'outbox')
          AND NEW.last_seq = 0 AND NEW.restore_floor = 0)
    EXECUTE FUNCTION arbiter.inherit_floor();
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(FLOOR)
