"""Task events: a tenant's outbox of changes to its tasks."""
