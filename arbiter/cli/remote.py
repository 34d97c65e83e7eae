"""What `run`, `publish` and `tail` share: the server's URL and key, and messages on stderr."""

import logging
import os
from contextlib import suppress

import click

DEFAULT_URL = "http://127.0.0.1:8000"


def server_url() -> str:
    return os.environ.get("ARBITER_URL") or DEFAULT_URL


def required_key() -> str:
    if key := os.environ.get("ARBITER_KEY"):
        return key
    raise click.ClickException("set ARBITER_KEY to a key; `arbiter keys create` makes one")


def report_retries() -> None:
    """Print the client's notices of retries on stderr."""
    logging.basicConfig(format="arbiter: %(message)s")
    logging.getLogger("arbiter.client").setLevel(logging.INFO)


def say(message: str) -> None:
    """Print a message of Arbiter's own on stderr, apart from the output that a pipe reads."""
    with suppress(OSError):  # The work goes on when nobody can be told.
        click.secho(f"arbiter: {message}", err=True, dim=True)
