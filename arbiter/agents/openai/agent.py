"""The OpenAI agent's request to the model, and its retries.

A request is sent again only while the run has no output, so a reader never sees anything twice.
"""

import json
import math
import random
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any
from urllib.parse import urlsplit

import httpx

from arbiter.agents.agent import Finished, PrivateFailure, Run
from arbiter.agents.openai.answer import Answer
from arbiter.agents.openai.chunks import read_chunks
from arbiter.agents.openai.credentials import Credentials, read_credentials
from arbiter.agents.openai.failures import Failure, connection_failure, status_failure
from arbiter.concurrency.tasks import deadline
from arbiter.formats.output import Event
from arbiter.net.outbound import http_client

RETRIES = 3
FIRST_BACKOFF_SECONDS = 0.5
#: The longest wait that an endpoint may ask for. A user is waiting, so a longer one fails the run.
LONGEST_WAIT_SECONDS = 60
ERROR_CHARACTERS = 1000


@dataclass(frozen=True)
class OpenAI:
    """An agent that streams a chat completion from an OpenAI-compatible endpoint."""

    base_url: str
    model: str
    api_key_env: str | None = None
    system: str | None = None
    #: How long the model may send no chunk before the run fails.
    timeout_seconds: float = 120
    #: Extra request headers, each mapped to the environment variable that holds its value.
    headers_env: Mapping[str, str] = field(default_factory=dict)
    #: Extra members of the request's JSON body, such as `temperature`.
    options: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, run: Run) -> Generator[str | Event, None, Finished | None]:
        if any(event.type in ("tool_call", "token_usage") for event in run.events):
            return None  # Those come last, so an earlier attempt had the whole answer.
        credentials = read_credentials(self.api_key_env, self.headers_env)
        try:
            with self._client(credentials) as http:
                return (yield from self._ask_with_retries(http, run))
        except Failure as failure:
            # Redact first: a secret that was cut in half would no longer be found.
            problem = " ".join(credentials.redact(str(failure)).split())
        raise PrivateFailure(problem[:ERROR_CHARACTERS])

    def _client(self, credentials: Credentials) -> httpx.Client:
        headers = httpx.Headers({"Content-Type": "application/json", "Accept": "text/event-stream"})
        headers.update(credentials.headers)
        return http_client(self._url(), timeout=self.timeout_seconds, headers=headers)

    def _url(self) -> str:
        base = urlsplit(self.base_url)
        return base._replace(path=f"{base.path.rstrip('/')}/chat/completions").geturl()

    def _messages(self, run: Run) -> list[dict[str, Any]]:
        system = [{"role": "system", "content": self.system}] if self.system else []
        so_far = [{"role": "assistant", "content": run.text}] if run.text else []
        return [*system, *run.history, *so_far]

    def _ask_with_retries(
        self, http: httpx.Client, run: Run
    ) -> Generator[str | Event, None, Finished | None]:
        request = {
            "model": self.model,
            "messages": self._messages(run),
            "stream": True,
            "stream_options": {"include_usage": True},
            **self.options,
        }
        retries = 0
        while not run.cancelled.is_set():
            answer = Answer()
            try:
                yield from self._ask(http, request, answer, run)
                return (yield from answer.finish())
            except Failure as failure:
                if answer.has_output:
                    raise
                # Not every endpoint names the member that it refuses, and this is the only
                # one that we add unasked.
                if failure.bad_request and "stream_options" in request:
                    del request["stream_options"]
                    continue
                if not failure.temporary or retries == RETRIES:
                    raise
                run.cancelled.wait(_backoff(failure, retries))
                retries += 1
        return None

    def _ask(
        self, http: httpx.Client, request: Mapping[str, Any], answer: Answer, run: Run
    ) -> Iterator[str | Event]:
        stalls_at = math.inf

        def keep_reading(_piece: bytes) -> bool:
            """Return whether to read on, or raise if the model has stalled.

            A thread cannot be interrupted, so this is checked at every read, even of a comment.
            """
            if time.monotonic() > stalls_at:
                raise httpx.ReadTimeout("")
            return not run.cancelled.is_set()

        try:
            with http.stream("POST", self._url(), content=json.dumps(request)) as response:
                if not response.is_success:
                    with self._deadline():
                        raise status_failure(response)
                chunks = read_chunks(takewhile(keep_reading, response.iter_bytes()))
                while not answer.closed:
                    stalls_at = time.monotonic() + self.timeout_seconds
                    with self._deadline():
                        chunk = next(chunks, None)
                    if chunk is None:
                        break
                    yield from answer.take(chunk)
                content_type = response.headers.get("Content-Type", "").lower()
                if not answer.begun and "text/event-stream" not in content_type:
                    raise Failure("the model did not answer with an event stream; check base_url")
        except httpx.HTTPError as error:
            if not answer.complete:  # After the finish reason, only the usage can be lost.
                raise connection_failure(error, self.timeout_seconds) from None

    def _deadline(self) -> AbstractContextManager[Any]:
        """Return a context manager that times out one wait for the model.

        httpx's own timeout would count a proxy's keep-alive comments as progress.
        """
        return deadline(self.timeout_seconds, httpx.ReadTimeout(""))


def _backoff(failure: Failure, retries: int) -> float:
    if failure.retry_after > LONGEST_WAIT_SECONDS:
        raise Failure(f"{failure} (it asks for a wait of {failure.retry_after:.0f} s)")
    # At random, so that runs that were refused together do not all come back together.
    return failure.retry_after or FIRST_BACKOFF_SECONDS * 2.0**retries * random.uniform(0.75, 1)
