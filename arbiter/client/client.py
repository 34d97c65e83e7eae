"""Writing to and following every dialect."""

import json
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self
from urllib.parse import quote

import httpx

from arbiter.client.faults import Refused
from arbiter.client.following import Following, Message
from arbiter.client.job_log import JobLog
from arbiter.client.transport import Transport
from arbiter.client.writers import LOG_LEASE_SECONDS, LogWriter, RunWriter, writing_log, writing_run
from arbiter.errors import ArbiterError, Conflict, NotFound
from arbiter.formats.checks import NewEvent


class Client:
    """Every write has an idempotency key, and is retried for `patience` seconds of passing faults.

    A connection that says nothing, not even a heartbeat, for `silence_seconds` is made anew.
    """

    def __init__(
        self, url: str, key: str | None = None, *, patience: float = 60, silence_seconds: float = 75
    ) -> None:
        self._transport = Transport(url, key, patience)
        self._silence_seconds = silence_seconds

    def follow(
        self, path: str, *, last_event_id: str | int | None = None, **params: Any
    ) -> Generator[Message, None, None]:
        """The events of any stream route, through any number of reconnects, until it ends."""
        last_id = None if last_event_id is None else str(last_event_id)
        return Following(
            self._transport, self._url(path, **params), last_id, self._silence_seconds
        ).messages()

    def orchestrate(self, message: str, agent: str = "index") -> Generator[Message, None, None]:
        """Start an agent, once, and follow its run. Nothing is sent until you iterate."""
        body = _encode({"message": message, "agent": agent})
        path = "/v1/orchestrate"
        return Following(self._transport, path, None, self._silence_seconds, body).messages()

    def publish(
        self, stream: str, data: Any, type: str = "message", *, expect_seq: int | None = None
    ) -> int:
        """Append one event to a named stream, and return its seq."""
        return self.publish_many(stream, [{"type": type, "data": data}], expect_seq=expect_seq)[-1]

    def publish_many(
        self, stream: str, events: Iterable[Mapping[str, Any]], *, expect_seq: int | None = None
    ) -> range:
        """Append events to a named stream, all or none, and return their seqs."""
        query = "" if expect_seq is None else f"?expect_seq={expect_seq}"
        seqs = self.post(f"/v1/streams/{quote(stream, safe='')}/events{query}", list(events))
        return range(seqs["first_seq"], seqs["last_seq"] + 1)

    def broadcast(self, names: Iterable[str], data: Any, type: str = "message") -> dict[str, int]:
        """Append one event to each of several named streams, all or none. Returns their seqs."""
        names = dict.fromkeys([names] if isinstance(names, str) else names)
        events = [{"stream": name, "type": type, "data": data} for name in names]
        return dict(self.post("/v1/events", events)["streams"]) if events else {}

    def open_run(self, *, lease_seconds: float = 300) -> str:
        """Open a run for `write_run`, and return its id. It fails if nobody writes for so long."""
        opened = self.post("/v1/requests", {"lease_seconds": lease_seconds})
        return str(opened["request"]["request_id"])

    def write_run(self, request_id: str) -> AbstractContextManager[RunWriter]:
        """A block that writes an open run. Leaving it completes the run; an exception fails it."""
        home = f"/v1/requests/{quote(request_id, safe='')}"

        @_domain_errors()
        def store(events: list[NewEvent]) -> None:
            lines = "\n".join(f'{{"type":"{each.type}","data":{each.data}}}' for each in events)
            self.post(f"{home}/events" if events else f"{home}/heartbeat", lines.encode())

        return writing_run(request_id, store)

    @contextmanager
    def write_log(
        self, task: str, *, lease_seconds: float = LOG_LEASE_SECONDS
    ) -> Iterator[LogWriter]:
        """A block in which a new log of `task` is a text file. An exception is exit code 1."""
        job_log = JobLog(task, self.post)
        job_log.open(lease_seconds)
        store, end = _domain_errors()(job_log.store), _domain_errors()(job_log.end)
        with writing_log(job_log.id, store, end, lease_seconds) as log:
            yield log

    def post(self, path: str, body: Any = None, *, idempotency_key: str | None = None) -> Any:
        """POST JSON to any route, and return the answer. Bytes are taken to be JSON already."""
        url = self._url(path)
        return self._transport.send("POST", url, _encode(body), idempotency_key=idempotency_key)

    def get(self, path: str, **params: Any) -> Any:
        return self._transport.send("GET", self._url(path, **params))

    def request(self, method: str, path: str, body: Any = None) -> Any:
        """PUT, PATCH or DELETE."""
        return self._transport.send(method, self._url(path), _encode(body))

    def close(self) -> None:
        self._transport.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _url(self, path: str, /, **params: Any) -> str:
        url, base = httpx.URL(path), self._transport.http.base_url
        if url.host and (url.scheme, url.netloc) != (base.scheme, base.netloc):
            raise ArbiterError(f"{url.host} is not this client's server, and will not get its key")
        given = {name: value for name, value in params.items() if value is not None}
        return str(url.copy_merge_params(given) if given else url)


@contextmanager
def _domain_errors() -> Iterator[None]:
    """Turn a 404 into NotFound and a 409 into Conflict, as the extension raises them."""
    try:
        yield
    except Refused as refusal:
        if refusal.status not in (404, 409):
            raise
        raise (NotFound if refusal.status == 404 else Conflict)(str(refusal)) from None


def _encode(body: Any) -> bytes | None:
    if body is None or isinstance(body, bytes):
        return body
    return json.dumps(body, allow_nan=False, separators=(",", ":")).encode()
