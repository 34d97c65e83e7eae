"""The commands that `arbiter` and `flask arbiter` share."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager

import click
from flask import Flask, current_app, has_app_context
from flask.cli import AppGroup
from flask.logging import default_handler

from arbiter.access import keys as access
from arbiter.errors import ArbiterError
from arbiter.postgres.database import Database, Transaction
from arbiter.postgres.schema import open_database
from arbiter.restore import mark_restored
from arbiter.runs.worker import work
from arbiter.settings import Settings


@contextmanager
def transaction() -> Iterator[Transaction]:
    """Migrate the database, and open a transaction on it for a command.

    Under `flask` it is the app's database, and otherwise the one that the environment names.
    """
    try:
        if has_app_context():
            installation = current_app.extensions["arbiter"]
            settings, address = installation.settings, installation.address
        else:
            settings, address = Settings.load(), None
        database = Database(open_database(settings, address), 1, settings.lease_seconds)
        with closing(database), database.transaction() as tx:
            yield tx
    except ArbiterError as error:
        raise click.ClickException(str(error)) from None


@click.command()
def migrate() -> None:
    """Bring the database's schema up to date."""
    with transaction():
        click.echo("The schema is up to date.")


@click.command()
@click.option(
    "--keep-paused",
    is_flag=True,
    help="Let paused runs go on waiting. One that was answered after the backup will ask again.",
)
def restored(keep_paused: bool) -> None:
    """Tell older cursors that the database has been restored.

    Run it after a restore, before any server starts. It renumbers named streams, and fails the runs
    and logs that were under way.
    """
    from arbiter.app import create_app  # Late, since the app imports these commands.

    app = current_app if has_app_context() else create_app()
    try:
        floor, changed = mark_restored(app.extensions["arbiter"].runtime, keep_paused)
    except ArbiterError as error:
        raise click.ClickException(str(error)) from None
    finally:
        app.extensions["arbiter"].shut_down()
    click.echo(f"Named streams renumbered: {changed['stream']}. Their seqs count from {floor}.")
    click.echo(f"Runs failed: {changed['request']}. Logs interrupted: {changed['log']}.")


@click.group()
def keys() -> None:
    """Create, list and revoke keys."""


@keys.command()
@click.option("--tenant", default=access.DEFAULT_TENANT, show_default=True)
@click.option("--scopes", default=",".join(access.Scope), help="Comma-separated. Default: all.")
@click.option(
    "--max-streams",
    type=click.IntRange(0, 2**31 - 1),
    default=access.DEFAULT_MAX_STREAMS,
    show_default=True,
    help="Open streams at once, over all workers. 0 is no limit.",
)
def create(tenant: str, scopes: str, max_streams: int) -> None:
    """Make a key, and print its token. It cannot be shown again."""
    with transaction() as tx:
        token = access.create_key(tx, tenant, scopes.replace(",", " ").split(), max_streams)
    click.echo(token)


@keys.command(name="list")
def list_() -> None:
    """List the keys, without their tokens."""
    with transaction() as tx:
        found = access.list_keys(tx)
    rows = [("ID", "TENANT", "STATE", "CREATED", "STREAMS", "SCOPES")]
    for key in found:
        state = "revoked" if key.revoked_at else "active"
        created, limit = f"{key.created_at:%Y-%m-%d}", str(key.max_streams or "any")
        rows.append((key.id, key.tenant, state, created, limit, ",".join(key.scopes)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


@keys.command()
@click.argument("key_id", metavar="ID")
def revoke(key_id: str) -> None:
    """Revoke a key, and end its open streams."""
    with transaction() as tx:
        access.revoke_key(tx, key_id)
    click.echo(f"Revoked {key_id}.")


grace_option = click.option(
    "--grace",
    type=click.FloatRange(0),
    default=600,
    show_default=True,
    help="Seconds that its runs have to end, after TERM.",
)


def run_worker(app: Flask, grace: float) -> None:
    """Run `app`'s agents and schedules until a signal, then give runs `grace` seconds to end."""
    if "arbiter" not in app.extensions:
        raise click.ClickException(f"the app {app.name!r} has not been given to Arbiter's init_app")
    logger = logging.getLogger("arbiter")
    logger.setLevel(logger.level or logging.INFO)
    if not logger.hasHandlers():
        logger.addHandler(default_handler)
    try:
        work(app.extensions["arbiter"], grace)
    except ArbiterError as error:
        raise click.ClickException(str(error)) from None


@click.command()
@grace_option
def worker(grace: float) -> None:
    """Run agents and schedules, with no HTTP."""
    run_worker(current_app.extensions["arbiter"].app, grace)


flask_commands = AppGroup(
    "arbiter",
    [migrate, restored, keys, worker],
    help="Manage Arbiter's schema and keys, or run its agents.",
)
