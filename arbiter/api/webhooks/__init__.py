"""The webhook API: subscriptions that have task events posted to a URL, in order, at least once."""
