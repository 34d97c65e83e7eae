"""Alembic's entry point. `arbiter.postgres.schema.migrate` supplies the connection and the lock."""

from alembic import context

# Revision 0011 alters `streams`, and earlier ones in the same transaction lock it more weakly. To
# strengthen a lock would deadlock with running servers' writes, so the strongest is taken first.
# Each try is brief, since all readers and writers queue behind it while it waits, as for a dump.
LOCK_ALTERED_TABLES = """
DO $$ DECLARE usual text := current_setting('lock_timeout'); BEGIN
    WHILE to_regclass('arbiter.streams') IS NOT NULL
          AND to_regproc('arbiter.start_aging') IS NULL LOOP
        BEGIN
            SET LOCAL lock_timeout = 200;
            LOCK arbiter.streams;
            IF to_regclass('arbiter.chats') IS NOT NULL THEN
                LOCK arbiter.chats;
            END IF;
            PERFORM set_config('lock_timeout', usual, true);
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(1);
        END;
    END LOOP;
END $$
"""

context.configure(**context.config.attributes)
context.execute(LOCK_ALTERED_TABLES)
context.run_migrations()
