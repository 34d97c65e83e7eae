"""The client's errors, which of them are retried, and the backoff between attempts."""

import logging
import random
import time

import httpx

from arbiter.errors import ArbiterError
from arbiter.net.retry_after import seconds_to_wait

log = logging.getLogger("arbiter.client")

#: Proxies and CDNs have many statuses of their own for a server that is away, such as 499 and 520
#: to 530. So every 5xx passes, but for the two that say that the request can never be served.
PASSING_STATUSES = frozenset({408, 425, 429, 499, *range(500, 600)}) - {501, 505}
MAX_RETRY_AFTER_SECONDS = 30
MIN_BACKOFF_SECONDS = 0.05
MAX_BACKOFF_SECONDS = 1.0


class Refused(ArbiterError):
    """Raised when the server rejects a request, and a retry would not change that.

    The message is the server's own, and `status` is the HTTP status code.

    :param response: The server's answer.
    """

    def __init__(self, response: httpx.Response) -> None:
        super().__init__(explain(response))
        self.status = response.status_code


class Unreachable(ArbiterError):
    """Raised when transient errors, such as broken connections, outlast the client's `patience`.

    A write may have been stored although its answer never came.
    """


class PassingFault(ArbiterError):
    """Raised when one attempt fails in a way that a retry may cure. A write may have been stored.

    :param cause: The answer with a retryable status, or the network error.
    """

    def __init__(self, cause: httpx.Response | httpx.RequestError) -> None:
        #: True if no status came back.
        self.connection_broke = isinstance(cause, httpx.RequestError)
        self.retry_after = 0.0
        if isinstance(cause, httpx.RequestError):
            super().__init__(str(cause) or "the connection broke")
        else:
            super().__init__(explain(cause))
            self.retry_after = min(seconds_to_wait(cause.headers), MAX_RETRY_AFTER_SECONDS)


def error_of(response: httpx.Response) -> PassingFault | Refused:
    """Turn an error response into a PassingFault if it is worth a retry, or else a Refused."""
    # Arbiter answers its own transient errors with 503. Its 500, which is JSON, would come again.
    ours = response.status_code == 500 and "json" in response.headers.get("Content-Type", "")
    passes = response.status_code in PASSING_STATUSES and not ours
    return (PassingFault if passes else Refused)(response)


def explain(response: httpx.Response) -> str:
    """Extract the message from an error response of any dialect, and add the status."""
    try:
        response.read()  # A proxy may hang up inside its error page. The status still stands.
        body = response.json()
        error = body.get("error") or body["detail"]
        message = error["message"] if isinstance(error, dict) else error
    except (ValueError, LookupError, AttributeError, httpx.RequestError):
        message = response.reason_phrase or "the request failed"
    return f"{message} (HTTP {response.status_code})"


class Backoff:
    """Waits between attempts, and gives up once they have failed for `patience` seconds."""

    def __init__(self, patience: float, host: str) -> None:
        self._patience, self._host = patience, host
        self._failing_since: float | None = None
        self._delay = MIN_BACKOFF_SECONDS

    def reset(self) -> None:
        self._failing_since, self._delay = None, MIN_BACKOFF_SECONDS

    def wait(self, cause: object, at_least: float = 0) -> None:
        """Sleep before the next attempt, or raise Unreachable if patience has run out."""
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        if now - self._failing_since >= self._patience:
            raise Unreachable(f"cannot get through to {self._host}: {cause}")
        if self._delay == MIN_BACKOFF_SECONDS:
            log.info("%s; trying again", cause)
        time.sleep(max(at_least, self._delay * random.uniform(0.5, 1)))
        self._delay = min(self._delay * 2, MAX_BACKOFF_SECONDS)

    def wait_or_raise(self, error: PassingFault | Refused) -> None:
        """Sleep after a transient error, for its `Retry-After` at least. Raise a refusal."""
        if isinstance(error, Refused):
            raise error
        self.wait(error, error.retry_after)
