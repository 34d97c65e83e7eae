"""The trust store for the calls that the server makes."""

import ssl
from functools import cache

import httpx


@cache
def tls_context() -> ssl.SSLContext:
    """Made on first use, after gevent has patched `ssl`, and kept, because loading it is slow."""
    return httpx.create_ssl_context()
