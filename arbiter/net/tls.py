"""The TLS trust store for outgoing HTTPS requests."""

import ssl
from functools import cache

import httpx


@cache
def tls_context() -> ssl.SSLContext:
    """Return the shared TLS context for outgoing requests.

    It is made on first use, after gevent has patched `ssl`, and cached because it is slow to load.
    """
    return httpx.create_ssl_context()
