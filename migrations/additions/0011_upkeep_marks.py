"""How far retention and the purge have come in each stream. `store/models.py` has the columns."""

from alembic import op

revision = "0011"
down_revision = "0010"

# A trigger, so that it covers every way to append, an older server's too.
MARKS = """
ALTER TABLE arbiter.streams ADD ages_from bigint, ADD purged_below bigint;

CREATE FUNCTION arbiter.start_aging() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    NEW.ages_from := NEW.updated_at;
    RETURN NEW;
END $$;
CREATE TRIGGER written_again BEFORE UPDATE OF last_seq ON arbiter.streams FOR EACH ROW
    WHEN (OLD.ages_from = 1000000000000000000) EXECUTE FUNCTION arbiter.start_aging();
"""


def upgrade() -> None:
    op.execute(MARKS)
