"""Logging the exceptions of background work, which has no caller to raise them to."""

import logging
import traceback

log = logging.getLogger("arbiter")


def log_failure(what: str, error: BaseException) -> None:
    """Log an exception's type and traceback, but not its message, which may quote a payload."""
    where = "".join(traceback.format_tb(error.__traceback__))
    log.error("%s failed with %s\n%s", what, type(error).__name__, where.rstrip())
