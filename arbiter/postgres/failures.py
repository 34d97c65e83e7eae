"""Describing and reporting the failures of Postgres."""

import re
import traceback

from arbiter.concurrency.failures import Cause, report

# psycopg2 gives no SQLSTATE for a refused connection. The last of these is PgBouncer's.
_AT_LIMIT = re.compile(
    "too many connections|too many clients|remaining connection slots|no more connections allowed"
)
_LIMIT_ADVICE = (
    ". Each process opens up to ARBITER_MAX_CONNECTIONS: "
    "lower that, run fewer workers, or raise the database's limit."
)

_ABOVE_THIS_PACKAGE = re.compile(r"arbiter\.(?!postgres|patches)")
_CAUSES: dict[str, Cause] = {
    "53100": "disk_full",
    "53200": "overloaded",
    "53400": "overloaded",
    "55P03": "timeout",
    "57014": "timeout",
}


def describe(error: BaseException) -> str:
    """Summarise a database error in one line, leaving out the statement and its values."""
    lines = str(cause := getattr(error, "orig", error)).strip().splitlines()
    if not lines:
        return type(error).__name__
    # An error of the system's may have its cause only there. Any other's detail may quote values.
    is_system = sqlstate(cause)[:2] in ("53", "58")
    details = [line for line in lines[1:2] if is_system and line.startswith("DETAIL:")]
    return " ".join(" ".join([lines[0], *details]).split())


def sqlstate(error: BaseException) -> str:
    """Return the SQLSTATE of an error of psycopg2's or psycopg 3's, or "" if it has none."""
    return getattr(error, "pgcode", None) or getattr(error, "sqlstate", None) or ""


def log_failure_to_connect(error: BaseException) -> None:
    """Report a failure to connect, with advice if its cause is a limit on connections."""
    cause = describe(error)
    advice = _LIMIT_ADVICE if _AT_LIMIT.search(cause) else ""
    # By advice, so that another failure, such as a standby's, cannot hide that of a limit.
    report("unreachable", ("connect", advice), f"Cannot connect to Postgres: {cause}{advice}")


def log_failed_statement(error: BaseException) -> None:
    """Report a statement that failed for no fault of its own, and the code that sent it."""
    state = sqlstate(getattr(error, "orig", error))
    cause = _CAUSES.get(state, "unreachable" if state[:2] in ("", "08", "57") else "other")
    frames = [*reversed([*traceback.walk_tb(error.__traceback__)]), *traceback.walk_stack(None)]
    places = (f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}" for frame, _ in frames)
    sender = next((each for each in places if _ABOVE_THIS_PACKAGE.match(each)), "arbiter")
    # A timeout is the statement's own. Any other cause fails them all, and one line will do.
    kind = (state, sender if cause == "timeout" else "")
    report(cause, kind, f"Postgres failed a statement of {sender}: {describe(error)}")
