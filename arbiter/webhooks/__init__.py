"""Webhooks: the task outbox, delivered at least once and in order."""
