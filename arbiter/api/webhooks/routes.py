"""The routes for webhook subscriptions."""

from typing import Any

from flask import Response
from ulid import ULID

from arbiter.access.keys import Scope
from arbiter.api.webhooks import schemas
from arbiter.api.webhooks.schemas import WebhookListQuery, describe_subscription, one_subscription
from arbiter.postgres.rows import find_row, list_rows, select_group
from arbiter.store.idempotency import create_once
from arbiter.store.streams import load_stream
from arbiter.task_events.outbox import outbox_ref
from arbiter.web.answers import answers, json_answer
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import idempotency
from arbiter.web.current import current_runtime
from arbiter.web.errors import ErrorShape
from arbiter.web.inputs import body, errors_located_in, query
from arbiter.webhooks.models import Delivery, Subscription
from arbiter.webhooks.sending import check_url

blueprint = Api("webhooks", ErrorShape.CODED)

SUBSCRIPTIONS = "/task-webhook-subscriptions"


@blueprint.post(SUBSCRIPTIONS)
@requires(Scope.WEBHOOKS_WRITE, Scope.EVENTS_READ)
@body(schemas.NewSubscription)
@answers(201, schemas.OneSubscription)
def subscribe(url: str, filters: dict[str, Any] | None, **given: Any) -> Response:
    """Have the task events from now on delivered to a URL."""
    runtime, outbox = current_runtime(), outbox_ref(current_tenant())

    def create() -> dict[str, Any]:
        with errors_located_in("body"):
            check_url(url, runtime.settings.webhook_allow_private)
        subscription = Subscription(
            id=f"whs_{ULID()}",
            tenant=outbox.tenant,
            outbox_key=outbox.key,
            url=url,
            cursor=load_stream(tx, outbox).last_seq,
            created_at=(now := tx.now()),
            due_at=now,
            **given | (filters or {}),
        )
        tx.orm.add(subscription)
        return one_subscription(subscription)

    with runtime.db.transaction() as tx:
        created = create_once(tx, idempotency(), create)
    return json_answer(created, 201)


@blueprint.get(SUBSCRIPTIONS)
@requires(Scope.EVENTS_READ)
@query(WebhookListQuery)
@answers(200, schemas.SubscriptionList)
def list_subscriptions(limit: int, before: str | None) -> Response:
    """List subscriptions, newest first."""
    mine = select_group(Subscription.tenant, current_tenant())
    found, has_more = list_rows(current_runtime().db, mine, Subscription.id, before, limit)
    data = list(map(describe_subscription, found))
    return json_answer({"data": data, "availableActions": ["create"], "has_more": has_more})


@blueprint.get(f"{SUBSCRIPTIONS}/<subscription_id>")
@requires(Scope.EVENTS_READ)
@answers(200, schemas.OneSubscription)
def get_subscription(subscription_id: str) -> Response:
    """Describe a subscription."""
    with current_runtime().db.transaction() as tx:
        subscription = find_row(tx, Subscription, current_tenant(), subscription_id)
    return json_answer(one_subscription(subscription))


@blueprint.delete(f"{SUBSCRIPTIONS}/<subscription_id>")
@requires(Scope.WEBHOOKS_WRITE, Scope.EVENTS_READ)
@answers(200, schemas.OneSubscription)
def deactivate_subscription(subscription_id: str) -> Response:
    """Stop the deliveries to a subscription."""
    with current_runtime().db.transaction() as tx:
        subscription = find_row(tx, Subscription, current_tenant(), subscription_id, lock=True)
        subscription.disabled_reason = subscription.disabled_reason or "it was deactivated"
    return json_answer(one_subscription(subscription))


@blueprint.get(f"{SUBSCRIPTIONS}/<subscription_id>/deliveries")
@requires(Scope.EVENTS_READ)
@query(WebhookListQuery)
@answers(200, schemas.DeliveryList)
def list_deliveries(subscription_id: str, limit: int, before: str | None) -> Response:
    """List the attempts to deliver to a subscription, newest first."""
    db = current_runtime().db
    with db.transaction() as tx:
        find_row(tx, Subscription, current_tenant(), subscription_id)
    its = select_group(Delivery.subscription_id, subscription_id)
    found, has_more = list_rows(db, its, Delivery.id, before, limit)
    return json_answer({"data": list(map(schemas.describe_delivery, found)), "has_more": has_more})
