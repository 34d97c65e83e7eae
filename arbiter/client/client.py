"""The HTTP client, which writes to and follows the streams of every dialect."""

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
    """Writes to and follows the streams of an Arbiter server over HTTP.

    Every POST has an idempotency key, so a retry stores nothing twice. A request is retried through
    transient errors, such as a broken connection or a 503. Use the client in a `with` block, or
    call `close`.

    :param url: The server's base URL, such as `http://127.0.0.1:8000`.
    :param key: The API key. Leave it out to follow only URLs that carry a ticket.
    :param patience: For how many seconds to retry transient errors before raising `Unreachable`.
    :param silence_seconds: Reconnect a followed stream that has sent nothing, not even a heartbeat,
        for this long.
    :raises ArbiterError: If `url` is not an HTTP URL, or `key` holds characters that no key has.
    """

    def __init__(
        self, url: str, key: str | None = None, *, patience: float = 60, silence_seconds: float = 75
    ) -> None:
        self._transport = Transport(url, key, patience)
        self._silence_seconds = silence_seconds

    def follow(
        self, path: str, *, last_event_id: str | int | None = None, **params: Any
    ) -> Generator[Message, None, None]:
        """Iterate over the events of any stream route until the stream ends.

        It reconnects as often as needed, and resumes after the last event. It connects when you
        begin to iterate, so the server's errors are raised there.

        :param path: The route's path, or its URL on this client's server. It may have a query.
        :param last_event_id: Start after the event with this id.
        :param params: More query parameters. One whose value is None is left out.
        :return: A generator of messages. Close it to disconnect.
        :raises Refused: If the server rejects the request, as with 410 for an expired cursor.
        :raises Unreachable: If transient errors outlast `patience`.
        :raises ArbiterError: If `path` is another server's URL or not an event stream, or
            `last_event_id` is not printable ASCII.
        """
        last_id = None if last_event_id is None else str(last_event_id)
        return Following(
            self._transport, self._url(path, **params), last_id, self._silence_seconds
        ).messages()

    def orchestrate(self, message: str, agent: str = "index") -> Generator[Message, None, None]:
        """Start an agent, and iterate over the events of its run.

        Nothing is sent until you iterate. A reconnect resumes the same run, and starts no other.

        :param message: The agent's input.
        :param agent: The agent's name.
        :return: A generator of messages, of which the last is `done`.
        :raises Refused: If the server rejects the request, as for an unknown agent.
        :raises Unreachable: If transient errors outlast `patience`.
        """
        body = _encode({"message": message, "agent": agent})
        path = "/v1/orchestrate"
        return Following(self._transport, path, None, self._silence_seconds, body).messages()

    def publish(
        self, stream: str, data: Any, type: str = "message", *, expect_seq: int | None = None
    ) -> int:
        """Append one event to a named stream, which is created if it does not exist.

        :param stream: The stream's name.
        :param data: The event's data: any JSON value.
        :param type: The event's type.
        :param expect_seq: Append only if this is the stream's last seq, which is 0 for a new one.
        :return: The event's seq.
        :raises Refused: If the server rejects the event: 409 if the stream is closed or
            `expect_seq` does not match.
        :raises Unreachable: If transient errors outlast `patience`. The write may be stored.
        :raises ValueError: If the data holds NaN or an infinity.
        :raises TypeError: If the data cannot be written as JSON.
        """
        return self.publish_many(stream, [{"type": type, "data": data}], expect_seq=expect_seq)[-1]

    def publish_many(
        self, stream: str, events: Iterable[Mapping[str, Any]], *, expect_seq: int | None = None
    ) -> range:
        """Append several events to a named stream, all or none.

        :param stream: The stream's name.
        :param events: Mappings with `data` and, optionally, `type`.
        :param expect_seq: Append only if this is the stream's last seq, which is 0 for a new one.
        :return: The events' seqs.
        :raises Refused: If the server rejects the events: 409 as for `publish`, and 413 if they are
            too large for one request. They are never split.
        :raises Unreachable: If transient errors outlast `patience`. The write may be stored.
        :raises ValueError: If the data holds NaN or an infinity.
        :raises TypeError: If the data cannot be written as JSON.
        """
        query = "" if expect_seq is None else f"?expect_seq={expect_seq}"
        seqs = self.post(f"{stream_path(stream)}/events{query}", list(events))
        return range(seqs["first_seq"], seqs["last_seq"] + 1)

    def broadcast(self, names: Iterable[str], data: Any, type: str = "message") -> dict[str, int]:
        """Append the same event to several named streams, all or none.

        :param names: The streams' names, or one name. A repeated name counts once.
        :param data: The event's data: any JSON value.
        :param type: The event's type.
        :return: The event's seq in each stream, by name. With no names, it is empty.
        :raises Refused: If the server rejects the event: 409 if one of the streams is closed.
        :raises Unreachable: If transient errors outlast `patience`. The write may be stored.
        :raises ValueError: If the data holds NaN or an infinity.
        :raises TypeError: If the data cannot be written as JSON.
        """
        names = dict.fromkeys([names] if isinstance(names, str) else names)
        events = [{"stream": name, "type": type, "data": data} for name in names]
        return dict(self.post("/v1/events", events)["streams"]) if events else {}

    def signal(self, stream: str, data: Any, type: str = "message") -> None:
        """Send a message to those who are reading a named stream now. It is not stored.

        :param stream: The stream's name.
        :param data: The signal's data: any JSON value of up to 4 KiB.
        :param type: The signal's type.
        :raises Refused: If the server rejects the signal: 413 if it is too large.
        :raises Unreachable: If transient errors outlast `patience`. A retry may repeat it.
        """
        self.post(f"{stream_path(stream)}/signals", {"type": type, "data": data})

    def viewers(self, stream: str) -> list[dict[str, Any]]:
        """List who is viewing a named stream.

        :param stream: The stream's name.
        :return: Each distinct viewer, the earliest first.
        :raises Refused: If the server rejects the request.
        :raises Unreachable: If transient errors outlast `patience`.
        """
        return list(self.get(f"{stream_path(stream)}/viewers")["viewers"])

    def redact(self, stream: str, seqs: Iterable[int]) -> None:
        """Replace some of a named stream's events with `stream.redacted`, which has no data.

        :param stream: The stream's name.
        :param seqs: The seqs of up to 10,000 events, which keep them.
        :raises Refused: If there is no such stream (404), or a seq is beyond its last (409).
        :raises Unreachable: If transient errors outlast `patience`.
        """
        self.post(f"{stream_path(stream)}/redact", {"seqs": list(seqs)})

    def open_run(self, *, lease_seconds: float = 300) -> str:
        """Open a run, for a task to write with `write_run`.

        :param lease_seconds: The run fails if nobody writes to it or renews its lease for this
            long. That must cover the task's wait in its queue.
        :return: The run's id.
        :raises Refused: If the server rejects the request.
        :raises Unreachable: If transient errors outlast `patience`.
        """
        opened = self.post("/v1/requests", {"lease_seconds": lease_seconds})
        return str(opened["request"]["request_id"])

    def write_run(self, request_id: str) -> AbstractContextManager[RunWriter]:
        """Write to an open run in a `with` block.

        Leaving the block completes the run, and an exception fails it, unless
        `RunWriter.keep_open_on` names it. A background thread stores what is sent, and renews the
        lease. Its errors are raised by `send`, and as the block ends. A cancel raises nothing: it
        sets `RunWriter.cancelled`.

        :param request_id: The id that `open_run` returned.
        :return: A context manager that gives a `RunWriter`.
        :raises NotFound: On entering, if there is no such run. On leaving, if it was deleted.
        :raises Conflict: On entering, if the run has completed or failed, or is an agent's. On
            leaving, if something else has ended it, such as a lapsed lease.
        :raises Refused: If the server rejects a write for another reason.
        :raises Unreachable: If transient errors outlast `patience`.
        """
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
        """Open a new job log, and write to it as a text file in a `with` block.

        Leaving the block ends the log with exit code 0. An exception ends it with 1, and
        `SystemExit` with its own code. A background thread stores the lines, and renews the lease.
        Its errors are raised by `write`, and as the block ends.

        :param task: The name that the log is listed under: letters, digits and `. _ -`.
        :param lease_seconds: The log is marked `interrupted` this long after the process dies.
        :return: A context manager that gives a `LogWriter`.
        :raises Refused: If the server rejects the name, the key or a write.
        :raises Unreachable: If transient errors outlast `patience`.
        """
        job_log = JobLog(task, self.post)
        job_log.open(lease_seconds)
        store, end = _domain_errors()(job_log.store), _domain_errors()(job_log.end)
        with writing_log(job_log.id, store, end, lease_seconds) as log:
            yield log

    def post(self, path: str, body: Any = None, *, idempotency_key: str | None = None) -> Any:
        """Send a POST with a JSON body to any route.

        :param path: The route's path, or its URL on this client's server.
        :param body: Any JSON value, or None for no body. Bytes are taken to be JSON already.
        :param idempotency_key: A key of your own, so that repeating the call stores nothing twice.
            By default each call has a new one.
        :return: The answer's JSON, its text if it is not JSON, or None if it has no body.
        :raises Refused: If the server rejects the request.
        :raises Unreachable: If transient errors outlast `patience`. The write may be stored.
        :raises ArbiterError: If `path` is another server's URL, or the answer is an event stream
            or broken JSON.
        :raises ValueError: If the body holds NaN or an infinity.
        :raises TypeError: If the body cannot be written as JSON.
        """
        url = self._url(path)
        return self._transport.send("POST", url, _encode(body), idempotency_key=idempotency_key)

    def get(self, path: str, **params: Any) -> Any:
        """Send a GET to any route that is not an event stream.

        :param path: The route's path, or its URL on this client's server. It may have a query.
        :param params: More query parameters. One whose value is None is left out.
        :return: The answer's JSON, its text if it is not JSON, or None if it has no body.
        :raises Refused: If the server rejects the request.
        :raises Unreachable: If transient errors outlast `patience`.
        :raises ArbiterError: If `path` is another server's URL, or the answer is an event stream
            or broken JSON.
        """
        return self._transport.send("GET", self._url(path, **params))

    def request(self, method: str, path: str, body: Any = None) -> Any:
        """Send a request with another method, such as PUT, PATCH or DELETE, to any route.

        :param method: The HTTP method, in capitals.
        :param path: The route's path, or its URL on this client's server.
        :param body: Any JSON value, or None for no body. Bytes are taken to be JSON already.
        :return: The answer's JSON, its text if it is not JSON, or None if it has no body.
        :raises Refused: If the server rejects the request.
        :raises Unreachable: If transient errors outlast `patience`. The write may be stored.
        :raises ArbiterError: If `path` is another server's URL, or the answer is an event stream
            or broken JSON.
        :raises ValueError: If the body holds NaN or an infinity.
        :raises TypeError: If the body cannot be written as JSON.
        """
        return self._transport.send(method, self._url(path), _encode(body))

    def close(self) -> None:
        """Close the client's connections. It cannot be used afterwards."""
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


def stream_path(name: str) -> str:
    return f"/v1/streams/{quote(name, safe='')}"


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
