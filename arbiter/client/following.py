"""Reads the event stream of any dialect, through reconnects.

All dialects resume by `Last-Event-ID`, and differ only in the names of a few events.
"""

import json
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import httpx
from httpx_sse import EventSource, ServerSentEvent

from arbiter.client.faults import Refused, error_of
from arbiter.client.transport import Transport, write_headers
from arbiter.errors import ArbiterError


@dataclass(frozen=True)
class Message:
    """One event of a stream, as `Client.follow` and `Client.orchestrate` yield it.

    :param id: The event's id. Pass it as `last_event_id` to resume after this event.
    :param type: The event's type.
    :param text: The event's data as it was sent, not parsed.
    :param gap: True if this is a notice that events are missing here.
    """

    id: str
    type: str
    text: str
    gap: bool = False

    @cached_property
    def data(self) -> Any:
        """The event's data, parsed as JSON.

        :raises ValueError: If `text` is not JSON, as may be with `format=text`.
        """
        return json.loads(self.text)


@dataclass(frozen=True)
class _EventNames:
    """What a dialect calls its last event, its gaps, and its events about the connection."""

    end: str | None = None
    gaps: tuple[str, ...] = ()
    about_connection: tuple[str, ...] = ()


_EVENT_NAMES = {
    "/v1/(requests/[^/]+/events|orchestrate)": _EventNames("done"),
    "/runs/[^/]+/log/stream": _EventNames("done", ("rotated", "dropped")),
    "/v1/sessions/[^/]+/sse": _EventNames(about_connection=("connected", "disconnecting")),
    "/v1/notifications/stream": _EventNames(about_connection=("open",)),
    "/v1/sse": _EventNames(gaps=("stream.gap",)),  # It ends when the server answers 204.
    "": _EventNames("stream.end", ("stream.gap",)),
}
GAPS = {name for names in _EVENT_NAMES.values() for name in names.gaps}


class Following:
    """Reads one stream to its end, and reconnects after the last event that it has seen.

    With a `post` body, each connection is a POST with the same idempotency key.
    """

    def __init__(
        self,
        transport: Transport,
        path: str,
        last_event_id: str | None,
        silence_seconds: float,
        post: bytes | None = None,
    ) -> None:
        self._transport, self._url = transport, httpx.URL(path)
        # As an id it means the same, and a finished stream answers it with a clear 204.
        self._last_id = last_event_id or self._url.params.get("since_seq")
        if self._last_id and not (self._last_id.isascii() and self._last_id.isprintable()):
            raise ArbiterError(f"{self._last_id!r} is not an event's id")
        self._timeout = httpx.Timeout(silence_seconds, connect=5)
        self._post, self._headers = post, write_headers() if post else {}
        self._names = next(
            w for end, w in _EVENT_NAMES.items() if re.search(f"{end}/?$", self._url.path)
        )
        self._backoff = transport.backoff()

    def messages(self) -> Generator[Message, None, None]:
        while True:
            headers = self._headers | {"Accept": "text/event-stream"}
            if self._last_id:
                headers["Last-Event-ID"] = self._last_id
            method = "POST" if self._post else "GET"
            try:
                with self._transport.http.stream(
                    method, self._url, content=self._post, headers=headers, timeout=self._timeout
                ) as response:
                    if response.status_code == 204:
                        return
                    if not response.is_success:
                        self._backoff.wait_or_raise(error_of(response))
                        continue
                    if "text/event-stream" not in response.headers.get("Content-Type", ""):
                        raise ArbiterError(f"{self._url.path} is not an event stream")
                    hint = 0
                    for event in EventSource(response).iter_sse():
                        hint = event.retry if event.retry and not event.data else 0
                        for message in self._read(event):
                            yield message
                            if message.type == self._names.end:
                                return
                        self._last_id = event.id or self._last_id
                        if event.data or not event.retry:  # A bare `retry:` is a refusal.
                            self._backoff.reset()
                self._backoff.wait("the connection was closed", hint / 1000)
            except httpx.ReadTimeout:
                self._backoff.reset()  # It was served; only time spent reconnecting counts.
                self._backoff.wait("the connection fell silent")
            except httpx.TransportError as error:
                self._backoff.wait(error)

    def _read(self, event: ServerSentEvent) -> Iterator[Message]:
        """Yield the messages for one SSE event: none if it is only about the connection."""
        if not event.data and event.event == "message":
            # A bare id or `retry:`. Only as text can an event be empty, and then its id moves on.
            moved_on = self._last_id and event.id and event.id != self._last_id
            if not (moved_on and self._url.params.get("format") == "text"):
                return
        message = Message(event.id, event.event, event.data, event.event in self._names.gaps)
        if message.type == "dropped" and message.gap:
            yield from self._fetch_dropped(message)
        elif message.type not in self._names.about_connection:
            yield message
        elif message.data.get("gap"):
            yield Message(event.id, event.event, event.data, gap=True)

    def _fetch_dropped(self, dropped: Message) -> Iterator[Message]:
        """Fetch from a log's page route the lines that `replay_limit` made its stream skip."""
        path = str(self._url.copy_with(query=None)).removesuffix("/stream")
        n, end = dropped.data["after"] + 1, int(dropped.id) + 1
        while n < end:
            try:
                params = {"from": n, "limit": min(end - n, 10_000)}
                page = self._transport.send("GET", path, params=params)
            except Refused:  # A ticket opens the stream alone.
                rest = json.dumps({"after": n - 1, "count": end - n})
                yield Message(dropped.id, "dropped", rest, gap=True)
                return
            if page["first_available"] > n:
                n = min(page["first_available"], end)
                yield Message(str(n - 1), "rotated", json.dumps({"first_available": n}), gap=True)
            for line in page["lines"][: end - n]:
                yield Message(str(line["n"]), "line", json.dumps(line, separators=(",", ":")))
                n += 1
