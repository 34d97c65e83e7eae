"""Health and readiness, metrics, and the description of the API."""
