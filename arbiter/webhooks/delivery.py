"""Delivering task events to webhooks. One worker at a time claims each subscription.

A subscription's cursor moves only after an event's attempt, so a crash repeats an event and never
skips one.
"""

import hmac
import random
import time
from contextlib import suppress
from datetime import timedelta

from sqlalchemy import select
from ulid import ULID

from arbiter import tracing
from arbiter.concurrency.failures import log_failure
from arbiter.concurrency.tasks import spawn_or_call
from arbiter.errors import Unavailable
from arbiter.postgres.database import Transaction
from arbiter.runtime import Runtime, Service
from arbiter.store.events import Filter, StoredEvent
from arbiter.store.read import read_pages
from arbiter.task_events.outbox import ENVELOPE_ID, outbox_ref
from arbiter.webhooks.models import Delivery, Subscription
from arbiter.webhooks.sending import Reply, post

MAX_ATTEMPTS = 8
MAX_BACKOFF_SECONDS = 3600
POLL_SECONDS = 0.5
#: The most subscriptions that one worker delivers to at once.
AT_ONCE = 100
#: How long a worker goes on starting deliveries to a subscription before it releases the claim.
CLAIM_SECONDS = 5.0

_CLAIM = """
UPDATE arbiter.subscriptions SET worker_id = %(worker)s WHERE id = ANY(ARRAY(
    SELECT id FROM arbiter.subscriptions sub
    WHERE disabled_reason IS NULL AND due_at <= now() AND id <> ALL(%(busy)s::text[])
      AND cursor < (SELECT last_seq FROM arbiter.streams WHERE key = outbox_key)
      AND NOT EXISTS (SELECT FROM arbiter.workers WHERE id = sub.worker_id AND id <> %(worker)s)
    ORDER BY due_at LIMIT %(room)s FOR UPDATE SKIP LOCKED))
RETURNING id
"""
_RELEASE = "UPDATE arbiter.subscriptions SET worker_id = NULL WHERE id = %s AND worker_id = %s"


class WebhookSender(Service):
    """The service that claims subscriptions with events due, and delivers to each concurrently."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._busy: set[str] = set()

    def start(self) -> None:
        self.runtime.jobs.every(POLL_SECONDS, self._claim)

    def _claim(self) -> None:
        room, worker_id = AT_ONCE - len(self._busy), self.runtime.lease.id
        if room > 0 and not self.runtime.ticker.draining:
            params = {"worker": worker_id, "busy": list(self._busy), "room": room}
            for (subscription_id,) in self.runtime.db.query(_CLAIM, params):
                self._busy.add(subscription_id)
                spawn_or_call(self._serve, _Claim(self.runtime, subscription_id, worker_id))

    def _serve(self, claim: "_Claim") -> None:
        try:
            with suppress(Unavailable, _ClaimLost):
                claim.deliver()
                self.runtime.db.query(_RELEASE, [claim.subscription_id, claim.worker_id])
        except Exception as error:
            log_failure("A webhook delivery", error)
        finally:
            self._busy.discard(claim.subscription_id)


class _ClaimLost(Exception):
    """A worker's claim has ended: the subscription was disabled, or another worker has it now."""


class _Claim:
    """One worker's short, exclusive turn at delivering to one subscription."""

    def __init__(self, runtime: Runtime, subscription_id: str, worker_id: str) -> None:
        self.subscription_id, self.worker_id = subscription_id, worker_id
        self._runtime, self._settings = runtime, runtime.settings
        self._until = time.monotonic() + CLAIM_SECONDS

    def deliver(self) -> None:
        """Post the subscription's events in order, until none is due before the claim expires."""
        while self._may_go_on():
            with self._runtime.db.transaction() as tx:
                subscription = self._claimed(tx)
                subjects = frozenset(subscription.task_ids) if subscription.task_ids else None
                wanted = Filter(frozenset(subscription.event_types), subjects=subjects)
                cursor = (outbox_ref(subscription.tenant), subscription.cursor)
                [page] = read_pages(tx, [cursor], wanted, rows=1, times=True)
                oldest = page.stream.now - self._settings.task_replay_hours * 3_600_000
                if page.after > subscription.cursor or any(ts < oldest for ts in page.times):
                    subscription.disabled_reason = "its next event fell out of the replay window"
                    return
                if not page.seqs:
                    subscription.cursor = page.upto
                    if page.upto >= page.stream.last_seq:
                        return
            for event in page:
                if wait := self._attempt(subscription, event):
                    if not self._may_go_on(wait):
                        return
                    time.sleep(wait)

    def _may_go_on(self, after_seconds: float = 0) -> bool:
        in_time = time.monotonic() + after_seconds < self._until
        return in_time and not self._runtime.ticker.draining

    def _claimed(self, tx: Transaction) -> Subscription:
        mine = {"id": self.subscription_id, "worker_id": self.worker_id, "disabled_reason": None}
        if subscription := tx.orm.scalar(select(Subscription).filter_by(**mine).with_for_update()):
            return subscription
        raise _ClaimLost

    def _attempt(self, subscription: Subscription, event: StoredEvent) -> float:
        """Post an event once, and record the attempt. Returns the seconds until a retry, or 0."""
        delivery = Delivery(
            id=f"dlv_{ULID()}",
            subscription_id=subscription.id,
            event_id=event.data[ENVELOPE_ID],
            event_type=event.type,
            attempt=subscription.attempts + 1,
        )
        reply = self._post(subscription, delivery, event.data.encode())
        self._runtime.log.counts[f"webhook_attempts_total:{delivery.status}"] += 1
        wait = self._backoff(reply, delivery.attempt) if delivery.status == "retrying" else 0
        with self._runtime.db.transaction() as tx:
            subscription, delivery.attempted_at = self._claimed(tx), tx.now()
            subscription.due_at = delivery.attempted_at + timedelta(seconds=wait)
            if wait:
                subscription.attempts = delivery.attempt
            else:
                subscription.cursor, subscription.attempts = event.seq, 0
            if reply.status == 410:
                subscription.disabled_reason = "the receiver answered 410 Gone"
            tx.orm.add(delivery)
        return wait

    def _post(self, subscription: Subscription, delivery: Delivery, body: bytes) -> Reply:
        """Send one attempt, and note its outcome in `delivery`."""
        with tracing.span("webhook", "CLIENT", attempt=delivery.attempt):
            headers = _headers(subscription, delivery, body) | tracing.headers()
            reply = post(subscription.url, headers, body, self._settings.webhook_allow_private)
            delivery.response_status, delivery.error = reply.status, reply.error
            delivery.status = _delivery_status(reply, delivery.attempt)
            tracing.annotate(
                subscription_id=subscription.id, event_id=delivery.event_id, outcome=delivery.status
            )
            if delivery.status != "delivered":
                tracing.fail(str(reply.status or "no_answer"))
        return reply

    def _backoff(self, reply: Reply, attempt: int) -> float:
        grown = self._settings.webhook_backoff_seconds * 2.0 ** (attempt - 1)
        return min(max(grown * random.uniform(0.8, 1.2), reply.retry_after), MAX_BACKOFF_SECONDS)


def _delivery_status(reply: Reply, attempt: int) -> str:
    if reply.status is not None and 200 <= reply.status < 300:
        return "delivered"
    return "failed" if reply.status == 410 or attempt >= MAX_ATTEMPTS else "retrying"


def _headers(subscription: Subscription, delivery: Delivery, body: bytes) -> dict[str, str]:
    secret = subscription.secret.encode(errors="surrogatepass")
    return {
        "Content-Type": "application/json",
        "User-Agent": "Arbiter",
        "X-AgentRail-Subscription-Id": subscription.id,
        "X-AgentRail-Webhook-Id": subscription.id,
        "X-AgentRail-Event-Id": delivery.event_id,
        "X-AgentRail-Event-Type": delivery.event_type,
        "X-AgentRail-Delivery-Id": delivery.id,
        "X-AgentRail-Delivery-Attempt": str(delivery.attempt),
        "X-AgentRail-Signature": "sha256=" + hmac.digest(secret, body, "sha256").hex(),
    }
