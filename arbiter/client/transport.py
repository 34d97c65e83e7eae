"""Sends HTTP requests, and retries them with one idempotency key through transient errors."""

import uuid
from collections.abc import Mapping
from typing import Any

import httpx

from arbiter.client.faults import Backoff, PassingFault, error_of
from arbiter.errors import ArbiterError
from arbiter.net.outbound import http_client


class Transport:
    """The HTTP connection pool for one server, with its key and its retry policy."""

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
        self.host, self.patience = origin.netloc.decode(), patience

    def send(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
    ) -> Any:
        """Send a request, and retry it through transient errors for `patience` seconds.

        Returns the answer's JSON, its text if it is not JSON, or None if it has no body.
        """
        headers = write_headers(idempotency_key) if method == "POST" else {}
        backoff = self.backoff()
        while True:
            try:
                return self.attempt(method, path, content=body, params=params, headers=headers)
            except PassingFault as fault:
                backoff.wait_or_raise(fault)

    def attempt(self, method: str, path: str, **options: Any) -> Any:
        """Send a request once, and return its parsed answer or raise PassingFault or Refused.

        `options` are passed to httpx.
        """
        try:
            with self.http.stream(method, path, **options) as response:
                if not response.is_success:
                    raise error_of(response)
                return _content(response)
        except httpx.RequestError as error:
            raise PassingFault(error) from None

    def backoff(self) -> Backoff:
        return Backoff(self.patience, self.host)

    def check_write_answer(self, answer: object) -> dict[str, Any]:
        """Check that the answer to a write came from Arbiter, and return it.

        A proxy's sign-in page comes with a 200 too, and must not pass for a stored write.
        """
        if not isinstance(answer, dict) or not answer.keys() & {"id", "last_line", "last_seq"}:
            raise ArbiterError(f"what answers at {self.host} is not an Arbiter server")
        return answer


def _content(response: httpx.Response) -> Any:
    kind = response.headers.get("Content-Type", "")
    if "text/event-stream" in kind:
        raise ArbiterError(f"{response.url.path} is an event stream; use follow or orchestrate")
    if not response.read():
        return "" if kind else None
    try:
        return response.json() if "json" in kind else response.text
    except ValueError:
        raise ArbiterError(f"the answer from {response.url.path} is not valid JSON") from None


def write_headers(idempotency_key: str | None = None) -> dict[str, str]:
    """Build the headers of a JSON write, with a new idempotency key unless one is given."""
    key = idempotency_key or uuid.uuid4().hex
    return {"Content-Type": "application/json", "Idempotency-Key": key}
