"""The task event API, which serves a tenant's outbox: the log of changes to its tasks."""
