"""Saying why Postgres failed us."""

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

#: By advice, so that another failure, such as a standby's, cannot hide that of a limit.
_logged_at: dict[str, float] = {}


def describe(error: BaseException) -> str:
    """The cause in one line, without the statement or its values."""
    lines = str(getattr(error, "orig", error)).strip().splitlines()
    return " ".join(lines[0].split()) if lines else type(error).__name__


def log_failure_to_connect(error: BaseException) -> None:
    """Once in a while: every request and every job tries again."""
    cause, now = describe(error), time.monotonic()
    advice = _LIMIT_ADVICE if _AT_LIMIT.search(cause) else ""
    if now - _logged_at.get(advice, -math.inf) >= LOG_EVERY_SECONDS:
        _logged_at[advice] = now
        log.warning("Cannot connect to Postgres: %s%s", cause, advice)
