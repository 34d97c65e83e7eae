"""Describing Postgres errors, and logging failures to connect."""

import logging
import math
import re
import time

log = logging.getLogger("arbiter")

LOG_EVERY_SECONDS = 60

# psycopg2 gives no SQLSTATE for a refused connection. The last of these is PgBouncer's.
_AT_LIMIT = re.compile(
    "too many connections|too many clients|remaining connection slots|no more connections allowed"
)
_LIMIT_ADVICE = (
    ". Each process opens up to ARBITER_MAX_CONNECTIONS: "
    "lower that, run fewer workers, or raise the database's limit."
)

#: When a connection failure was last logged, keyed by the advice that went with it. So another
#: failure, such as a standby's, cannot suppress the warning about a connection limit.
_logged_at: dict[str, float] = {}


def describe(error: BaseException) -> str:
    """Summarise a database error in one line, leaving out the statement and its values."""
    lines = str(getattr(error, "orig", error)).strip().splitlines()
    return " ".join(lines[0].split()) if lines else type(error).__name__


def log_failure_to_connect(error: BaseException) -> None:
    """Log a failure to connect, at most once a minute, since every request and job retries."""
    cause, now = describe(error), time.monotonic()
    advice = _LIMIT_ADVICE if _AT_LIMIT.search(cause) else ""
    if now - _logged_at.get(advice, -math.inf) >= LOG_EVERY_SECONDS:
        _logged_at[advice] = now
        log.warning("Cannot connect to Postgres: %s%s", cause, advice)
