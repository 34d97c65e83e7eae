"""Helpers for testing an app that uses Arbiter. See also `Arbiter.capture`."""

from itertools import takewhile

import httpx
from httpx_sse import EventSource
from werkzeug import Response

from arbiter.client.following import GAPS, Message
from arbiter.errors import ArbiterError
from arbiter.live.follow import CAUGHT_UP, never_wait

__all__ = ["read_events"]


def read_events(response: Response) -> list[Message]:
    """Return the events that a test client's streaming response has now, without waiting for more.

    The response stays open, so a second call gives what has been published since the first.

    :param response: A response from Flask's test client.
    :return: The events, oldest first, each with `.id`, `.type`, `.data`, `.text` and `.gap`. A 204
        has none.
    :raises ArbiterError: If the response is neither an event stream nor a 204.
    """
    if response.status_code == 204:
        return []
    if response.status_code != 200 or response.mimetype != "text/event-stream":
        said = response.get_data(as_text=True)[:300]
        raise ArbiterError(f"the response is not an event stream, but {response.status}: {said}")
    token = never_wait.set(True)
    try:
        body = b"".join(takewhile(CAUGHT_UP.__ne__, response.iter_encoded()))
    finally:
        never_wait.reset(token)
    whole = httpx.Response(200, headers={"Content-Type": "text/event-stream"}, content=body)
    events = (event for event in EventSource(whole).iter_sse() if event.data)
    return [Message(event.id, event.event, event.data, event.event in GAPS) for event in events]
