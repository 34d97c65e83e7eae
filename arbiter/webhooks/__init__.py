"""Webhooks, which post a tenant's task events to subscribers, in order and at least once."""
