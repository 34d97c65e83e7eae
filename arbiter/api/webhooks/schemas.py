"""Request and response schemas of the webhook routes, in the `agentrail` package's shapes."""

import math
from typing import Any

from marshmallow import Schema, fields, validate

from arbiter.api.task_events.schemas import DATA_OF, TASK_ID
from arbiter.formats.times import rfc3339
from arbiter.web.current import current_installation
from arbiter.web.schemas import ListQuery, Pattern, Strings, nullable, object_of
from arbiter.webhooks.delivery import MAX_ATTEMPTS, MAX_BACKOFF_SECONDS
from arbiter.webhooks.models import Delivery, Subscription


class WebhookFilters(Schema):
    """The tasks whose events a subscription wants. Without any, it gets those of every task."""

    task_ids = Strings(
        TASK_ID,
        data_key="taskIds",
        load_default=None,
        validate=validate.Length(max=1000),
    )


class NewSubscription(Schema):
    """The body that creates a webhook subscription."""

    url = fields.String(required=True, validate=validate.Length(max=2000))
    event_types = Strings(
        validate.OneOf(list(DATA_OF)),
        data_key="eventTypes",
        required=True,
        validate=validate.Length(1, 25),
    )
    secret = fields.String(required=True, validate=validate.Length(1, 1000))
    description = fields.String(load_default=None, validate=validate.Length(max=1000))
    filters = fields.Nested(WebhookFilters, load_default=None)


class WebhookListQuery(ListQuery):
    """The query for a page of subscriptions or of delivery attempts."""

    before = fields.String(load_default=None, validate=Pattern("^[a-z]{3}_[0-9A-Z]{26}$"))


SubscriptionOut = object_of(
    "Subscription",
    id=str,
    url=str,
    description=nullable(str),
    eventTypes=[str],
    filters=WebhookFilters,
    status=str,
    disabledReason=nullable(str),
    signingAlgorithm=str,
    retryPolicy=object_of(
        "RetryPolicy", maxAttempts=int, initialBackoffSeconds=int, maxBackoffSeconds=int
    ),
    createdAt=str,
    availableActions=[str],
)
OneSubscription = object_of("OneSubscription", data=SubscriptionOut, availableActions=[str])
SubscriptionList = object_of(
    "SubscriptionList", data=[SubscriptionOut], availableActions=[str], has_more=bool
)
DeliveryOut = object_of(
    "Delivery",
    id=str,
    eventId=str,
    eventType=str,
    attempt=int,
    status=str,
    responseStatus=nullable(int),
    error=nullable(str),
    attemptedAt=str,
)
DeliveryList = object_of("DeliveryList", data=[DeliveryOut], has_more=bool)


def describe_subscription(subscription: Subscription) -> dict[str, Any]:
    active = subscription.disabled_reason is None
    backoff = current_installation().settings.webhook_backoff_seconds
    return {
        "id": subscription.id,
        "url": subscription.url,
        "description": subscription.description,
        "eventTypes": subscription.event_types,
        "filters": {"taskIds": subscription.task_ids},
        "status": "active" if active else "disabled",
        "disabledReason": subscription.disabled_reason,
        "signingAlgorithm": "hmac_sha256",
        "retryPolicy": {
            "maxAttempts": MAX_ATTEMPTS,
            "initialBackoffSeconds": math.ceil(backoff),
            "maxBackoffSeconds": MAX_BACKOFF_SECONDS,
        },
        "createdAt": rfc3339(subscription.created_at.timestamp() * 1000),
        "availableActions": ["deactivate"] if active else [],
    }


def one_subscription(subscription: Subscription) -> dict[str, Any]:
    data = describe_subscription(subscription)
    return {"data": data, "availableActions": data["availableActions"]}


def describe_delivery(delivery: Delivery) -> dict[str, Any]:
    return {
        "id": delivery.id,
        "eventId": delivery.event_id,
        "eventType": delivery.event_type,
        "attempt": delivery.attempt,
        "status": delivery.status,
        "responseStatus": delivery.response_status,
        "error": delivery.error,
        "attemptedAt": rfc3339(delivery.attempted_at.timestamp() * 1000),
    }
