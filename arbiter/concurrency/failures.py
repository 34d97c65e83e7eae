"""Logging the failures of work that has no caller to raise them to."""

import logging
import traceback

log = logging.getLogger("arbiter")


def log_failure(what: str, error: BaseException) -> None:
    """Log where a failure arose, without its message, which may quote a payload."""
    where = "".join(traceback.format_tb(error.__traceback__))
    log.error("%s failed with %s\n%s", what, type(error).__name__, where.rstrip())
