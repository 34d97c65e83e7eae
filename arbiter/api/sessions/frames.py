"""The SSE format of a session."""

import random

from arbiter.formats import jsontext
from arbiter.live.frames import Ending, Frames, frame
from arbiter.sessions.envelopes import ENVELOPE_ID
from arbiter.store.events import Page

ACTIVE_RETRY_MS = 100
IDLE_RETRY_MS = 500


class SessionFrames(Frames):
    """Renders a session's events as SSE frames, with a `retry` that grows while it is idle."""

    shared_as = "session"
    # Everruns' TypeScript SDK drops the events that arrive in the same read as `disconnecting`.
    # It needs 100 ms between them. The rest allows for an event that is delayed on its way.
    quiet_before_closing_seconds = 0.2

    def __init__(self, cycle_seconds: float, after: int) -> None:
        self.lifetime_seconds = cycle_seconds
        self._retry_ms, self._idle_at = ACTIVE_RETRY_MS, after

    def opening(self) -> str:
        return f"retry: {ACTIVE_RETRY_MS}\n" + frame('{"status":"connected"}', event="connected")

    def events(self, page: Page) -> str:
        retry = f"retry: {ACTIVE_RETRY_MS}\nid: "
        rows = zip(page.types, page.data, strict=True)
        return "".join(
            [f"{retry}{data[ENVELOPE_ID]}\nevent: {type}\ndata: {data}\n\n" for type, data in rows]
        )

    def heartbeat(self, seq: int) -> str:
        if seq != self._idle_at:
            self._retry_ms, self._idle_at = ACTIVE_RETRY_MS, seq
        self._retry_ms = min(self._retry_ms * 2, IDLE_RETRY_MS)
        return f": heartbeat\nretry: {self._retry_ms}\n\n"

    def closing(self, reason: Ending) -> str:
        if reason is Ending.CYCLED:
            return _disconnecting("connection_cycle", ACTIVE_RETRY_MS)
        if reason is Ending.INTERRUPTED:
            return _disconnecting("interrupted", random.randint(ACTIVE_RETRY_MS, IDLE_RETRY_MS))
        return ""


def _disconnecting(reason: str, retry_ms: int) -> str:
    data = jsontext.dumps({"reason": reason, "retry_ms": retry_ms})
    return f"retry: {retry_ms}\n" + frame(data, event="disconnecting")
