"""Requests that are retried through passing faults, and stored once however often they are sent."""

import logging
import random
import time
import uuid
from collections.abc import Mapping
from typing import Any

import httpx

from arbiter.errors import ArbiterError
from arbiter.outbound import http_client

log = logging.getLogger("arbiter.client")

PASSING_STATUSES = frozenset({429, 502, 503, 504})
MIN_BACKOFF_SECONDS = 0.05
MAX_BACKOFF_SECONDS = 1.0


class Refused(ArbiterError):
    """The server said no, and asking again would not change that."""

    def __init__(self, response: httpx.Response) -> None:
        super().__init__(explain(response))
        self.status = response.status_code


class Unreachable(ArbiterError):
    """The server stayed away longer than the client would wait. A write may have been stored."""


def explain(response: httpx.Response) -> str:
    """The message of an error in any dialect's shape."""
    response.read()
    try:
        body = response.json()
        error = body.get("error") or body["detail"]
        message = error["message"] if isinstance(error, dict) else error
    except (ValueError, LookupError, AttributeError):
        message = response.reason_phrase
    return f"{message} (HTTP {response.status_code})"


class Backoff:
    """Waits between attempts, and gives up once they have failed for `patience` seconds."""

    def __init__(self, patience: float, origin: httpx.URL) -> None:
        self._patience, self._origin = patience, origin
        self._failing_since: float | None = None
        self._delay = MIN_BACKOFF_SECONDS

    def reset(self) -> None:
        self._failing_since, self._delay = None, MIN_BACKOFF_SECONDS

    def wait(self, cause: object, at_least: float = 0) -> None:
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        if now - self._failing_since >= self._patience:
            raise Unreachable(f"cannot get through to {self._origin.netloc.decode()}: {cause}")
        if self._delay == MIN_BACKOFF_SECONDS:
            log.info("%s; trying again", cause)
        time.sleep(max(at_least, self._delay * random.uniform(0.5, 1)))
        self._delay = min(self._delay * 2, MAX_BACKOFF_SECONDS)

    def wait_out(self, response: httpx.Response) -> None:
        """Wait after an error status, or raise if it is not a passing one."""
        if response.status_code not in PASSING_STATUSES:
            raise Refused(response)
        asked = response.headers.get("Retry-After", "")
        self.wait(explain(response), min(int(asked), 30) if asked.isdecimal() else 0)


class Transport:
    def __init__(self, url: str, key: str | None, patience: float = 60) -> None:
        try:
            origin = httpx.URL(url)
        except httpx.InvalidURL:
            origin = httpx.URL()
        if origin.scheme not in ("http", "https") or not origin.host:
            raise ArbiterError(f"{url!r} is not a URL like http://127.0.0.1:8000")
        if key and not (key.isascii() and key.strip().isprintable()):
            raise ArbiterError("the key holds characters that no key has")
        headers = {"Authorization": f"Bearer {key.strip()}"} if key else {}
        self.http = http_client(
            origin, base_url=origin, headers=headers, timeout=httpx.Timeout(30, connect=5)
        )
        self.patience = patience

    def send(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        patience: float | None = None,
    ) -> Any:
        """The answer's JSON, its text if it is plain, or None if it has no body."""
        headers = write_headers(idempotency_key) if method == "POST" else {}
        backoff = Backoff(self.patience if patience is None else patience, self.http.base_url)
        while True:
            try:
                with self.http.stream(
                    method, path, content=body, params=params, headers=headers
                ) as response:
                    if response.is_success:
                        return _content(response)
                    backoff.wait_out(response)
            except httpx.TransportError as error:
                backoff.wait(error)


def _content(response: httpx.Response) -> Any:
    kind = response.headers.get("Content-Type", "")
    if "text/event-stream" in kind:
        raise ArbiterError(f"{response.url.path} is an event stream; use follow or orchestrate")
    if not response.read():
        return "" if kind else None
    return response.json() if "json" in kind else response.text


def write_headers(idempotency_key: str | None = None) -> dict[str, str]:
    key = idempotency_key or uuid.uuid4().hex
    return {"Content-Type": "application/json", "Idempotency-Key": key}
