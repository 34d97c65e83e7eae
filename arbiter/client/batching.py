"""Sends items in batches that fit a proxy's limit on request bodies, and stores each item once.

A batch that is too large is halved. An earlier, larger attempt may have been stored although its
answer was lost, so all attempts that begin at the same item share one idempotency key: the server
stores at most one of them, and refuses the others with 409.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from arbiter.client.faults import PassingFault, Refused
from arbiter.client.transport import Transport, write_headers
from arbiter.errors import ArbiterError

#: A little under the 1 MiB that nginx allows by default.
BATCH_BYTES = 10**6
BATCH_ITEMS = 5000
#: When a connection breaks under a body this small, its size is not the cause.
SMALL_BYTES = 2048
#: A learned size limit is forgotten after this long, since a bad network can look like one.
LIMIT_SECONDS = 60

#: Cuts an item into a start of about so many bytes at most, and the rest. None if it cannot.
Split = Callable[[bytes, int], tuple[bytes, bytes] | None]


@dataclass(frozen=True)
class Batch:
    """The body of one request, and how much of the waiting items it carries."""

    body: bytes
    #: How many whole items it holds.
    count: int
    #: What is left of the first item, if the batch holds only its start.
    rest: bytes | None = None


class Batcher:
    """Posts JSON items to one route in batches, and halves a batch that a proxy turns away.

    `template` is the request's body, with `%s` where the items go, between commas. `split` cuts an
    item that is too large by itself. Without it, the refusal of such an item is raised.
    """

    def __init__(
        self, transport: Transport, path: str, template: bytes, split: Split | None = None
    ) -> None:
        self._transport, self._path, self._template, self._split = transport, path, template, split
        #: The size of the smallest body that did not get through, and when that was.
        self._too_large: int | None = None
        self._learned_at = 0.0

    @property
    def batch_bytes(self) -> int:
        return min(BATCH_BYTES, self._too_large // 2) if self._too_large else BATCH_BYTES

    def send_first(
        self, items: Sequence[bytes], wait: Callable[[PassingFault], None]
    ) -> tuple[Batch, dict[str, Any]]:
        """Store as many of the first items as get through, and return that batch and its answer.

        `wait` is called after each transient error, and gives up by raising.
        """
        if time.monotonic() - self._learned_at > LIMIT_SECONDS:
            self._too_large = None
        batch, headers = self._build_batch(items), write_headers()
        unanswered: list[Batch] = []
        while True:
            try:
                return batch, self._post(batch, headers)
            except PassingFault as fault:
                again = batch in unanswered
                unanswered += [] if again else [batch]
                wait(fault)
                # Some proxies hang up on a large body, and their 413, if any, is lost in the reset.
                if (
                    again
                    and fault.connection_broke
                    and len(batch.body) > SMALL_BYTES
                    and self._is_up()
                ):
                    batch = self._halve(batch, items)
            except Refused as refusal:
                if _is_key_taken(refusal) and (others := [b for b in unanswered if b != batch]):
                    return self._find_stored(others, headers, wait)
                if refusal.status != 413 or (smaller := self._halve(batch, items)) == batch:
                    raise
                batch = smaller

    def _find_stored(
        self, batches: list[Batch], headers: dict[str, str], wait: Callable[[PassingFault], None]
    ) -> tuple[Batch, dict[str, Any]]:
        """Find which unanswered batch was stored. Sent again, only that one is not refused."""
        while len(batches) > 1:
            try:
                return batches[-1], self._post(batches[-1], headers)
            except PassingFault as fault:
                wait(fault)
            except Refused as refusal:
                if not _is_key_taken(refusal):
                    raise
                batches.pop()
        with suppress(ArbiterError):  # It is stored, even if its answer cannot be had any more.
            return batches[0], self._post(batches[0], headers)
        return batches[0], {}

    def _halve(self, batch: Batch, items: Sequence[bytes]) -> Batch:
        """Note that `batch` is too large. Return a smaller one, or the same if there is none."""
        self._too_large, self._learned_at = len(batch.body), time.monotonic()
        smaller = self._build_batch(items)
        return smaller if len(smaller.body) < len(batch.body) else batch

    def _build_batch(self, items: Sequence[bytes]) -> Batch:
        """Build the largest batch of the first items that the size limit allows."""
        room, count = self.batch_bytes - len(self._template), 0
        while count < min(len(items), BATCH_ITEMS) and (room := room - len(items[count]) - 1) >= 0:
            count += 1
        count = max(count, 1)
        body = self._template % b",".join(items[:count])
        # An item is cut only if it is known not to get through by itself.
        must_cut = self._too_large and len(body) >= self._too_large
        if must_cut and self._split and (parts := self._split(items[0], self.batch_bytes)):
            return Batch(self._template % parts[0], 0, rest=parts[1])
        return Batch(body, count)

    def _post(self, batch: Batch, headers: dict[str, str]) -> dict[str, Any]:
        answer = self._transport.attempt("POST", self._path, content=batch.body, headers=headers)
        return self._transport.check_write_answer(answer)

    def _is_up(self) -> bool:
        """Check whether the server answers a request with no body."""
        try:
            self._transport.attempt("GET", "/healthz")
        except ArbiterError as error:
            return not isinstance(error, PassingFault)
        return True


def _is_key_taken(refusal: Refused) -> bool:
    """Check whether a refusal says that the idempotency key was used for another body.

    The status does not tell: a finished run and a closed stream are 409 too.
    """
    return refusal.status == 409 and "Idempotency-Key was already used" in str(refusal)
