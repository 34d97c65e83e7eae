"""What outgoing HTTP requests share: proxies, the trust store and Retry-After."""
