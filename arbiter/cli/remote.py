"""How the client's commands find the server."""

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
    logging.basicConfig(format="arbiter: %(message)s")
    logging.getLogger("arbiter.client").setLevel(logging.INFO)


def say(message: str) -> None:
    """A remark of ours, kept apart from the output that a pipe reads."""
    with suppress(OSError):  # The work goes on when nobody can be told.
        click.secho(f"arbiter: {message}", err=True, dim=True)
